"""He, Ionides and King's (2010) model of measles, on London's weekly notifications."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import episweep
from episweep.stats import Likelihood
from episweep.stochastic import ParticleFilter

# Their table 2.
PUBLISHED = {"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "amplitude": 0.554, "alpha": 0.976, "iota": 2.9}
PUBLISHED |= {"cohort": 0.557, "psi": 0.116, "reporting_fraction": 0.488}
NOISE, LOG_LIKELIHOOD = 0.0878, -3804.9
PARTICLES, RUNS = 1536, 4
TERMS = ((7, 100), (115, 199), (252, 300), (308, 356))


def plain_filter(table, rng):
    """The paper's model in steps of a day, with nothing of episweep's. Each week's log-likelihood."""
    r0, sigma, gamma, amplitude, alpha, iota, cohort, psi, rho = PUBLISHED.values()
    mu, dt, weeks = 0.02, 1 / 365.25, []
    s, e, i = (np.full(PARTICLES, size) for size in (100_673, 175, 174))

    def leave(size, rate):
        gone = rng.binomial(size, -np.expm1(-(rate + mu) * dt))
        return size - gone, rng.binomial(gone, rate / (rate + mu))

    for begin, cases in zip(table.time, table.cases[1:], strict=False):
        recovered = 0
        for t in begin + dt * np.arange(7):
            day = t % 1 * 365.25
            pop, births = (np.interp(t, table.time, table[name]) for name in ("pop", "birthrate"))
            in_term = any(first <= day <= last for first, last in TERMS)
            season = 1 + amplitude * 0.2411 / 0.7589 if in_term else 1 - amplitude
            noise = rng.gamma(dt / NOISE**2, NOISE**2 / dt, PARTICLES)
            s, infected = leave(s, r0 * (gamma + mu) * season * (i + iota) ** alpha / pop * noise)
            (e, ill), (i, over) = leave(e, sigma), leave(i, gamma)
            enter = abs(t % 1 - 251 / 365) < dt / 2
            born = rng.poisson(births * ((1 - cohort) * dt + cohort * enter), PARTICLES)
            s, e, i, recovered = s + born, e + infected, i + ill, recovered + over
        if np.isnan(cases):
            continue
        mean = rho * recovered
        report = norm(mean, np.sqrt(mean * (1 - rho + psi**2 * mean)) + 1e-18)
        weights = report.cdf(cases + 0.5) - (report.cdf(cases - 0.5) if cases else 0) + 1e-18
        weeks.append(np.log(weights.mean()))
        kept = np.searchsorted(
            weights.cumsum() / weights.sum(), (np.arange(PARTICLES) + rng.random()) / PARTICLES
        )
        s, e, i = s[kept], e[kept], i[kept]
    return np.array(weeks)


def test_the_filter_agrees_with_a_plain_one(real_data, run, install):
    """One week of August 1955 has no cases, between weeks with 82 and 58. It is left out."""
    found, rng = [], np.random.default_rng(0)

    class Evaluate(episweep.Estimator):
        name, takes_likelihoods, needs = "evaluate", True, episweep.Needs(raw_counts=True)

        def fit(self, problem, rng):
            particles = ParticleFilter(Likelihood(problem), transmission_noise=NOISE)
            point = np.array([PUBLISHED[name] for name in problem.unknowns])
            found.extend(particles.run(point, PARTICLES, rng).log_likelihoods.sum() for _ in range(RUNS))
            return episweep.Estimate(status="skipped", message="only evaluated")

    table = pd.read_csv(real_data / "london_measles.csv")
    table.loc[table.cases == 0, "cases"] = np.nan
    table.to_csv("london.csv", index=False)
    install("estimator", Evaluate)
    run("experiment=london", "data.path=london.csv", "estimator=evaluate", "metrics=[summary]")
    plain = [plain_filter(table, rng).sum() for _ in range(RUNS)]
    print([(logsumexp(each) - np.log(RUNS), np.mean(each), np.std(each, ddof=1)) for each in (found, plain)])
    error = np.sqrt((np.var(found, ddof=1) + np.var(plain, ddof=1)) / RUNS)
    assert abs(np.mean(found) - np.mean(plain)) < 3 * error < 10
    assert np.mean(found) == pytest.approx(LOG_LIKELIHOOD, abs=10)


def test_kalman_finds_the_published_values_without_a_start(real_data, run):
    results = run("experiment=london", f"data.path={real_data}/london_measles.csv").results.set_index(
        "parameter"
    )
    for name in ("R0", "amplitude", "reporting_fraction"):
        assert results.lower[name] < PUBLISHED[name] < results.upper[name], name
