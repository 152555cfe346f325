"""The optimiser where it is hard, and its compiled form where it is easy."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares, lsq_linear

from episweep.stats import Squares, descend
from episweep.stats._trust_region import trust_region
from helpers import fit, problem, score

SEASONAL = """
compartments: [S, I, R]
parameters: {beta: , gamma: , omega: , a: [0, 1], phi: [-183, 183]}
flows:
  - {from: S, to: I, rate: beta * (1 + a * cos(2 * pi * (t - phi) / 365)) * S * I / N}
  - {from: I, to: R, rate: gamma * I}
  - {from: R, to: S, rate: omega * R}
"""
WAVES = (
    *("model.path=m.yaml", "model.population=1e6", "model.initial={I:200,R:300000}", "fit.fixed.gamma=0.25"),
    *("data.truth={beta:0.5,omega:0.002,a:0.15,phi:40}", "data.end=2800", "data.points=401"),
    *("data.observe=[new_I]", "noise=poisson", "estimator=mle", "estimator.intervals=wald"),
)


@pytest.mark.parametrize("seed", range(5))
def test_the_trust_region_finds_scipys_optimum_on_the_bounds(seed):
    rng = np.random.default_rng(seed)
    design, target = rng.standard_normal((12, 6)) * np.logspace(-2, 2, 6), 5 * rng.standard_normal(12)

    def linearise(z):
        return float(np.sum((design @ z - target) ** 2)) / 2, design @ z - target, design

    _, costs, converged, _ = trust_region(linearise, np.zeros(6), -np.ones(6), np.ones(6), 100, 1.0)
    assert converged and costs[-1] == pytest.approx(
        lsq_linear(design, target, (-1, 1), "bvls").cost, abs=1e-3
    )


def test_a_first_wave_that_says_nothing_of_waning_does_not_mislead_the_search():
    Path("m.yaml").write_text(SEASONAL)
    found = fit(
        *WAVES, "data.truth={beta:0.55,omega:0.0015,a:0.1,phi:-80}", "data.end=1400", "data.points=201"
    )
    assert found.parameters["omega"] == pytest.approx(0.0015, rel=0.01)


def test_years_of_waves_are_fitted_with_no_start_and_a_time_limit_keeps_the_best_point():
    Path("m.yaml").write_text(SEASONAL)
    found = fit(*WAVES)
    assert [found.parameters[name] for name in ("beta", "a", "phi")] == pytest.approx(
        [0.5, 0.15, 40], rel=0.01
    )
    assert 1 <= found.diagnostics["starts_at_best"] <= found.diagnostics["starts"]
    stopped = fit(*WAVES, "estimator.starts=500", "fit.time_limit=1")
    assert stopped.status == "not_converged" and "best point so far" in stopped.message and stopped.parameters


@pytest.mark.parametrize(
    "settings",
    [
        ["experiment=lockdown"],
        ["model=sirc", "noise=poisson", "data.guess_within=0.2"],
        [
            *(
                "model=seir",
                "model.population=1e5",
                "data.observe=[new_I,R]",
                "noise=poisson",
                "data.guess_within=0.2",
            ),
            *("reporting.delay={mean:4,sd:2}", "reporting.weekday=[1,1,2,1,1,0.5,0.5]", "fit.also=[I_0]"),
        ],
    ],
)
def test_the_compiled_fit_is_scipys(settings, monkeypatch):
    posed = problem(*settings)
    squares = Squares(posed)
    start = squares.transform.start()
    monkeypatch.setattr("episweep.stats._squares.descend", None)  # The general optimiser must not step in.
    found = squares.descend(start)
    general = descend(squares.linearise, start, squares.transform)
    best = least_squares(lambda z: squares.linearise(z, 1e-11)[1], general.z, xtol=1e-12, ftol=1e-14)
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal() * 2 * best.cost / best.fun.size)
    assert found.converged and np.abs((found.z - best.x) / errors).max() < 0.01
    np.testing.assert_allclose(found.jacobian, general.jacobian, atol=1e-3 * np.abs(general.jacobian).max())


def test_a_replicate_does_not_depend_on_the_others():
    few, many = (
        score("experiment=lockdown", f"replicates={count}", "metrics=[]").outcome for count in (2, 30)
    )
    assert few.fits[1].estimate.parameters == many.fits[1].estimate.parameters
