"""The intervals of mle on the examples of the built-in models that have more than one route or round."""

import pytest


@pytest.mark.parametrize("model", ["sirs", "vector_borne", "cholera"])
def test_mle_covers(run, model):
    settings = ("noise=poisson", "estimator=mle", "estimator.likelihood=poisson", "estimator.starts=1")
    results = run(
        f"model={model}", *settings, "replicates=300", "metrics=[summary]", "figures=sketch"
    ).results
    assert (results.status == "ok").all()
    known = results.dropna(subset="truth")
    coverage = known.truth.between(known.lower, known.upper).groupby(known.parameter).mean()
    print(coverage)
    assert coverage.between(0.92, 0.98).all()
