"""The simulator and the two filters, against SciPy, closed forms and a published likelihood."""

import itertools

import numpy as np
import pytest
from scipy import linalg, special, stats

from episweep import Input, Model, Observations, Problem, System
from episweep._solver.draws import LANES, WORK_ROWS, draw_counts
from episweep.stats import Likelihood
from episweep.stochastic import KalmanFilter, ParticleFilter, Simulator
from helpers import problem

RARE = 1e-4  # A p-value that fails a test.


def model(compartments, parameters, flows, **more):
    flows = [{"from": source, "to": target, "rate": rate} for source, target, rate in flows]
    return Model({"compartments": list(compartments), "parameters": parameters, "flows": flows, **more})


def follows(counts, distribution):
    """Pearson's test, on classes that each hold a twentieth or more."""
    edges = np.unique(distribution.ppf([0.001, *np.linspace(0.05, 0.95, 19), 0.999]))
    edges = edges[distribution.sf(edges) > 5 / counts.size]
    expected = np.diff([0, *distribution.cdf(edges), 1]) * counts.size
    observed = np.bincount(np.searchsorted(edges, counts), minlength=edges.size + 1)
    return stats.chisquare(observed, expected).pvalue > RARE


def log_mean(heights):
    return special.logsumexp(heights) - np.log(len(heights))


@pytest.mark.parametrize("is_binomial", [True, False])
def test_counts_follow_scipys_distributions_whatever_the_other_lanes_hold(is_binomial):
    rng = np.random.default_rng(0)
    trials = np.round(10 ** rng.uniform(0, 6, LANES))
    hazard = np.minimum(10 ** rng.uniform(-1.5, 2.5, LANES) / trials, 3.0)
    work, counts = np.empty((WORK_ROWS, LANES)), np.empty((20_000, LANES))
    for row in counts:
        draw_counts(trials, hazard, np.bool_(is_binomial), work, row, rng)
    for n, h, lane in zip(trials, hazard, counts.T, strict=True):
        assert follows(lane, stats.binom(int(n), -np.expm1(-h)) if is_binomial else stats.poisson(n * h)), (
            n,
            h,
        )


BRANCHING = model(
    "ABC", ["k", "m"], [("A", "B", "k * push * A"), ("A", "C", "m * A")], inputs=["push"], lockdown="k"
)


@pytest.mark.parametrize("step", [None, 0.5])
def test_competing_flows_through_a_lockdown_and_an_input_with_a_rate_for_each_state(step):
    system = System(
        BRANCHING,
        {"N": 40, "m": 0.05, "t1": 2.3, "t2": 50.0, "f": 0.25},
        phases=1,
        inputs={"push": Input.column([0.0, 4.0], [1.0, 3.0])},
    )
    rates, rng = np.tile([0.1, 0.2], 5000), np.random.default_rng(1)
    states, moved = Simulator(system, step).advance(
        1, 6, np.tile([40, 0, 0], (rates.size, 1)), rng, {"k": rates}
    )
    assert (states.sum(axis=1) == 40).all() and (moved == states[:, 1:]).all()
    for k in (0.1, 0.2):
        stayed, to_b = 1.0, 0.0
        for length, rate in ((1.3, k), (1.7, k / 4), (2.0, 3 * k / 4)):
            leaving = -np.expm1(-(rate + 0.05) * length)
            stayed, to_b = stayed * (1 - leaving), to_b + stayed * leaving * rate / (rate + 0.05)
        assert follows(states[rates == k, 0], stats.binom(40, stayed))
        assert follows(states[rates == k, 1], stats.binom(40, to_b))


def test_noise_in_a_rate_is_a_gamma_process():
    system = System(BRANCHING, {"N": 1e9, "k": 0.1, "m": 0.0}, inputs={"push": Input.column([0.0], [1.0])})
    states, _ = Simulator(system, 0.5, 0.3).advance(
        0, 4, np.tile([1e9, 0, 0], (3000, 1)), np.random.default_rng(2)
    )
    exposure = -np.log(states[:, 0] / 1e9) / 0.1
    assert stats.kstest(exposure, stats.gamma(4 / 0.3**2, scale=0.3**2).cdf).pvalue > RARE


def test_part_of_a_person_is_refused():
    with pytest.raises(ValueError, match="whole numbers"):
        Simulator(problem().system).advance(0, 1, [9.5, 0.5, 0], np.random.default_rng(0))


def test_the_boarding_school_has_its_published_likelihood():
    """King and Ionides' course on simulation-based inference gives -73.9, with a standard error of 0.4."""
    school = model(
        "SIBC",
        ["beta", "mu"],
        [("S", "I", "beta * S * I"), ("I", "B", "mu * I"), ("B", "C", "0.33247 * B")],
        streams={"B": {"fraction": 0.9045, "likelihood": "poisson"}},
    )
    in_bed = Observations(
        np.arange(1, 15), {"B": [1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4]}
    )
    posed = Problem(System(school, {"N": 763, "I_0": 1}), in_bed, school.bounds)
    particle_filter, rng = ParticleFilter(Likelihood(posed), step=1 / 12), np.random.default_rng(0)
    runs = [particle_filter.run([0.004466, 1.740], 50_000, rng) for _ in range(12)]
    assert log_mean([run.log_likelihoods.sum() for run in runs]) == pytest.approx(-74.1, abs=0.6)


def test_the_particle_filter_matches_the_matrix_exponential_in_a_household():
    people, beta, gamma, cases = 8, 0.9, 0.3, [1, 0, 3, 1, 0, 1]
    states = [(s, i) for s, i in itertools.product(range(people + 1), repeat=2) if s + i <= people]
    generator = np.zeros((len(states), len(states)))
    for row, (s, i) in enumerate(states):
        for after, rate in (((s - 1, i + 1), beta * s * i / people), ((s, i - 1), gamma * i)):
            if rate:
                generator[row, states.index(after)] += rate
                generator[row, row] -= rate
    susceptible = np.array(states)[:, 0]
    infections = np.maximum(susceptible[:, None] - susceptible, 0)
    belief = np.eye(len(states))[states.index((7, 1))]
    for count in cases:
        belief = belief @ (linalg.expm(generator) * stats.poisson.pmf(count, infections + 1e-6))

    sir = problem().model
    data = Observations(np.arange(1, 7), {"new_I": cases})
    likelihood = Likelihood(Problem(System(sir, {"N": people, "I_0": 1}), data, sir.bounds), "poisson")
    particle_filter, rng = ParticleFilter(likelihood), np.random.default_rng(0)
    ratios = [
        np.exp(particle_filter.run([beta, gamma], 16_000, rng).log_likelihoods.sum()) / belief.sum()
        for _ in range(30)
    ]
    assert abs(np.mean(ratios) - 1) < 4 * stats.sem(ratios) < 0.04


STREAMS = (
    *("model.population=1e9", "model.initial.I=1e6", "data.end=40", "lockdown.window=[15.5,30]"),
    "streams.cases={formula:new_I,fraction:0.3,delay:{mean:4,sd:2},likelihood:negative_binomial}",
    "streams.water={formula:'I*I/N+R',fraction:2,likelihood:lognormal}",
    "data.truth={beta:0.5,gamma:0.2,f:0.5,size:20,sd:0.3}",
    "noise=likelihood",
)


def test_in_a_huge_population_both_filters_read_any_stream_as_the_ode_does():
    posed, point = problem(*STREAMS), np.array([0.5, 0.2, 0.5])
    expected = posed.predict(point)
    vague = np.tile([1e40, 0, 0], (1, expected.size, 1))
    assert KalmanFilter(posed).predict(point[None], np.zeros((1, 2)), vague)[0][0] == pytest.approx(
        expected, rel=1e-3
    )

    likelihood = Likelihood(posed)
    run = ParticleFilter(likelihood, step=0.005).run([*point, 20, 0.3], 64, np.random.default_rng(0))
    assert run.predictions == pytest.approx(expected, rel=0.02)
    cases, water = (part.rows for part in likelihood.parts)
    observed, means = posed.observed, run.predictions
    by_scipy = stats.nbinom.logpmf(observed[cases], 20, 20 / (20 + means[cases]))
    assert run.log_likelihoods[cases] == pytest.approx(by_scipy, abs=0.01)
    assert run.log_likelihoods[water] == pytest.approx(
        stats.lognorm.logpdf(observed[water], 0.3, scale=means[water]), abs=0.01
    )


def test_the_kalman_filter_and_smoother_are_those_of_a_death_process():
    """Each of 1,000 survives a day with the chance p. The counts are exact, so the next is binomial."""
    deaths = model("AB", ["k"], [("A", "B", "k * A")])
    left, p = np.array([800.0, 690, 540, 450]), np.exp(-0.2)
    posed = Problem(System(deaths, {"N": 1000}), Observations([1, 2, 3, 4], {"A": left}), deaths.bounds)
    kalman, point, noise = KalmanFilter(posed), np.array([[0.2]]), np.zeros((1, 2))
    (means,), (variances,) = kalman.predict(point, noise, np.zeros((1, 4, 3)))
    before = np.append(1000, left[:-1])
    assert means == pytest.approx(before * p, rel=1e-4)
    assert variances == pytest.approx(before * p * (1 - p), rel=1e-3)

    # With only the last count, the first is the survivors and a binomial share of those who died.
    errors = np.zeros((1, 4, 3))
    errors[0, :3, 0] = 1e30
    paths, _ = kalman.smooth(point, noise, errors)
    first = paths[0, list(kalman.times).index(1), 0]
    assert first == pytest.approx(450 + 550 * (p - p**4) / (1 - p**4), rel=1e-3)
