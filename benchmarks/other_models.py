"""The comparison of lockdown_fit.py with compiled CasADi at our accuracy, on seir with counts and on sirc."""

import itertools
import time

import casadi
import numpy as np
from _common import replicate_problems
from scipy.optimize import leastsq
from threadpoolctl import threadpool_limits

import episweep

DATA_SETS = 40
STUDIES = {
    "seir": [
        "model=seir",
        "model.population=1e5",
        "data.observe=[new_I]",
        "data.end=150",
        "fit.fixed.sigma=0.25",
    ],
    "sirc": ["model=sirc", "data.end=200"],
}


def seir(x, p):
    """The last state counts the inflow of I."""
    new = p[0] * x[0] * x[2] / 1e5
    return casadi.vertcat(-new, new - 0.25 * x[1], 0.25 * x[1] - p[1] * x[2], 0.25 * x[1])


def sirc(x, p):
    (s, i, c, r), (nu, mu, beta, epsilon, gamma, q, gamma_c) = casadi.vertsplit(x), casadi.vertsplit(p)
    new = beta * (i + epsilon * c) * s
    recovering = gamma * (1 - q) * i + gamma_c * c - mu * r
    return casadi.vertcat(
        nu - new - mu * s, new - (gamma + mu) * i, gamma * q * i - (gamma_c + mu) * c, recovering
    )


def peer(name: str, problem: episweep.Problem, steps: int):
    """Fixed RK4 steps with exact sensitivities by the logarithms of the parameters, compiled."""
    slope, count, days = globals()[name], len(problem.unknowns), problem.observations.times.size - 1
    state, slopes, rates = casadi.SX.sym("x", 4), casadi.SX.sym("s", 4, count), casadi.SX.sym("p", count)
    x, h = state, 1 / steps
    for _ in range(steps):
        k1 = slope(x, rates)
        k2 = slope(x + h / 2 * k1, rates)
        k3 = slope(x + h / 2 * k2, rates)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3, rates))
    carried = casadi.jtimes(x, casadi.vertcat(state, rates), casadi.vertcat(slopes, casadi.diag(rates)))
    before, after = casadi.horzcat(state, slopes), casadi.horzcat(x, carried)
    seen = (after - before)[3, :] if name == "seir" else after
    advance = casadi.Function(
        "advance", [casadi.vec(before), rates], [casadi.vec(after), casadi.vec(seen)], {"cse": True}
    )
    z = casadi.MX.sym("z", count)
    path = advance.mapaccum(days, {"base": -1})(
        [*problem.system.initial_state(), *np.zeros(4 * count)], casadi.exp(z)
    )[1]
    jit = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O2"]}}
    buffer, evaluate = casadi.Function("solve", [z], [casadi.densify(path.T)], jit).buffer()
    argument, result = np.zeros(count), np.zeros((1 + count, seen.shape[0] * days))
    buffer.set_arg(0, memoryview(argument))
    buffer.set_res(0, memoryview(result))

    def fit(problem: episweep.Problem, cost_tolerance: float) -> np.ndarray:
        observed = np.concatenate([values[1:] for values in problem.observations.values.values()])
        start = np.log([problem.start[name] for name in problem.unknowns])

        def solved(shift: np.ndarray) -> np.ndarray:
            if not np.array_equal(argument, start + shift):
                argument[:] = start + shift
                evaluate()
            return result

        options = {"col_deriv": True, "ftol": cost_tolerance, "factor": 0.1, "diag": np.ones(count)}
        shift = leastsq(
            lambda x: solved(x)[0] - observed, np.zeros(count), Dfun=lambda x: solved(x)[1:], **options
        )[0]
        return np.exp(start + shift)

    fit.buffer = buffer  # `evaluate` holds only a raw pointer to it.
    return fit


def seconds(fit, problems) -> float:
    rounds = []
    for _ in range(7):
        began = time.process_time()
        list(map(fit, problems))
        rounds.append((time.process_time() - began) / len(problems))
    return min(rounds)


def compare(name: str) -> None:
    problems = replicate_problems(DATA_SETS, *STUDIES[name], "noise=poisson", "data.guess_within=0.2")
    estimator, peers = (
        episweep.create_estimator("gauss_newton"),
        {n: peer(name, problems[0], n) for n in (1, 2, 4)},
    )
    tight = peer(name, problems[0], 12)
    references = np.array([tight(problem, 1e-15) for problem in problems])

    def ours(problem: episweep.Problem) -> list[float]:
        return list(estimator.fit(problem, None).parameters.values())

    def error(fit) -> float:
        return np.abs(np.array(list(map(fit, problems))) / references - 1).max()

    allowed = error(ours)
    for steps, tolerance in itertools.product(peers, (1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10)):
        if error(theirs := lambda problem, n=steps, t=tolerance: peers[n](problem, t)) <= allowed:
            break
    own, other = seconds(ours, problems), seconds(theirs, problems)
    print(
        f"{name}: ours {1e3 * own:.2f} ms at an error of {allowed:.0e}; CasADi {1e3 * other:.2f} ms at "
        f"{error(theirs):.0e} ({steps} steps a row, ftol {tolerance:.0e}), {other / own:.2f} of our time"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        for each in STUDIES:
            compare(each)
