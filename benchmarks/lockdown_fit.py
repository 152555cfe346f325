"""CPU time per lockdown fit on one thread: gauss_newton beside other solvers, at equal accuracy.

All start from the same points on the same noisy data. Each peer is a solver under SciPy's leastsq, at the
loosest setting of both that keeps every estimate within a given distance of a tight reference.
Compilation is left out for all. The peers give only an estimate; ours adds intervals and checks.
"""

import functools
import itertools
import time
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import _lockdown_solvers as solvers
import numpy as np
from _common import replicate_problems, run, timed
from _lockdown_solvers import Linearise
from scipy.optimize import leastsq
from threadpoolctl import threadpool_limits

import episweep

DATA_SETS, ROUNDS = 100, 7
TRUTH = (2.4e-9, 0.009, 0.11)
GOOD_ENOUGH = 1e-4  # The largest relative error allowed in any estimate.
FIRST_STEP = 0.1  # MINPACK's first trust radius, in log parameters.

# The ladders, loosest first.
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
STEPS_PER_ROW = (1, 2, 3, 4, 6, 8)
COST_TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10)

Fit = Callable[[episweep.Problem], np.ndarray]


class Peer(NamedTuple):
    name: str
    solver: Callable[[float], Linearise]
    ladder: Sequence[float]
    setting: str
    allowed_error: float = GOOD_ENOUGH


class Entry(NamedTuple):
    name: str
    setting: str
    fit: Fit


def minpack_fit(linearise: Linearise, cost_tolerance: float, problem: episweep.Problem) -> np.ndarray:
    start, observed = np.log([problem.start[name] for name in problem.unknowns]), problem.observed
    solved_at, infected, jacobian = None, None, None

    def residuals(shift: np.ndarray) -> np.ndarray:
        nonlocal solved_at, infected, jacobian
        if shift.tobytes() != solved_at:  # One solve serves the residuals and the Jacobian.
            solved_at = shift.tobytes()
            infected, jacobian = linearise(start + shift)
        return infected - observed

    def derivatives(shift: np.ndarray) -> np.ndarray:
        if shift.tobytes() != solved_at:
            residuals(shift)
        return jacobian

    shift, _ = leastsq(
        residuals,
        np.zeros(3),
        Dfun=derivatives,
        col_deriv=True,
        ftol=cost_tolerance,
        factor=FIRST_STEP,
        diag=np.ones(3),
    )
    return np.exp(start + shift)


def reference_fit(problem: episweep.Problem) -> np.ndarray:
    """Plain Gauss-Newton from the truth on LSODA at 1e-12, which shares no code with episweep."""
    linearise, z = solvers.with_odeint(1e-12), np.log(TRUTH)
    for _ in range(30):
        infected, jacobian = linearise(z)
        step = np.linalg.lstsq(jacobian.T, infected - problem.observed)[0]
        z -= step
        if np.abs(step).max() < 1e-9:
            return np.exp(z)
    raise RuntimeError("The reference fit did not converge.")


class Contest:
    def __init__(self, problems: list[episweep.Problem]) -> None:
        self.problems = problems
        self.references = [reference_fit(problem) for problem in problems]

    def worst_error(self, fit: Fit, give_up_above: float = np.inf) -> float:
        worst = 0.0
        for problem, reference in zip(self.problems, self.references, strict=True):
            worst = np.maximum(worst, np.abs(fit(problem) / reference - 1).max())  # Keeps a NaN.
            if not worst <= give_up_above:
                break
        return worst

    def loosest(self, peer: Peer) -> Entry:
        for rung, cost_tolerance in itertools.product(peer.ladder, COST_TOLERANCES):
            fit = functools.partial(minpack_fit, peer.solver(rung), cost_tolerance)
            with warnings.catch_warnings(action="ignore"):  # Too loose a solver stalls the optimiser.
                error = self.worst_error(fit, give_up_above=peer.allowed_error)
            if error <= peer.allowed_error:
                return Entry(peer.name, f"{peer.setting.format(rung)}, ftol {cost_tolerance:.0e}", fit)
        raise RuntimeError(f"No setting brings {peer.name} within {peer.allowed_error:.1e}.")

    def seconds_per_fit(self, entries: list[Entry]) -> dict[Entry, float]:
        """The best of several rounds. The methods take turns, so that drift hits all alike."""
        best = dict.fromkeys(entries, np.inf)
        for _, entry in itertools.product(range(ROUNDS), entries):
            began = time.process_time()
            for problem in self.problems:
                entry.fit(problem)
            best[entry] = min(best[entry], (time.process_time() - began) / len(self.problems))
        return best


def compare() -> None:
    contest = Contest(replicate_problems(DATA_SETS, "experiment=lockdown"))
    estimator, rng = episweep.create_estimator("gauss_newton"), np.random.default_rng(0)
    ours = Entry(
        "gauss_newton",
        "defaults",
        lambda problem: np.array(list(estimator.fit(problem, rng).parameters.values())),
    )
    our_error = contest.worst_error(ours.fit)
    # The data sets differ only in their noise, so one problem's solver serves all.
    our_solver = functools.partial(solvers.with_episweep, contest.problems[0])
    plain_casadi = functools.partial(solvers.with_casadi, log_states=False)
    log_casadi = functools.partial(solvers.with_casadi, log_states=True)
    by_tolerance = "tolerance {:.0e}"
    peers = [
        Peer("CasADi", plain_casadi, STEPS_PER_ROW, "plain states, {} steps a row"),
        Peer("CasADi", log_casadi, STEPS_PER_ROW, "log states, {} steps a row"),
        Peer("CasADi at our accuracy", log_casadi, STEPS_PER_ROW, "log states, {} steps a row", our_error),
        Peer("our solver + leastsq", our_solver, TOLERANCES, by_tolerance),
        Peer("diffrax", solvers.with_diffrax, TOLERANCES, by_tolerance),
        Peer("odeint", solvers.with_odeint, TOLERANCES, by_tolerance),
        Peer("AMICI", solvers.with_amici, TOLERANCES, by_tolerance),
    ]
    entries = [ours]
    for peer in peers:
        try:
            entries.append(contest.loosest(peer))
        except ModuleNotFoundError as error:
            print(f"{peer.name} is skipped: {error.name} is not installed (see docs/benchmarks.md).")

    seconds = contest.seconds_per_fit(entries)
    print(f"{'method':24}{'ms per fit':>11}{'over ours':>11}{'worst error':>13}  setting")
    for entry in sorted(entries, key=seconds.get):
        print(
            f"{entry.name:24}{1e3 * seconds[entry]:11.2f}{seconds[entry] / seconds[ours]:11.2f}"
            f"{contest.worst_error(entry.fit):13.1e}  {entry.setting}"
        )
    (equal,) = (entry for entry in entries if entry.name == "CasADi at our accuracy")
    in_a_cell = min(run("experiment=lockdown", "replicates=1000").results.seconds.mean() for _ in range(3))
    print(
        f"In a cell of 1,000 replicates: {1e3 * in_a_cell:.2f} ms a fit; "
        f"CasADi at our accuracy takes {seconds[equal] / in_a_cell:.2f} times that"
    )


def whole_replicate() -> None:
    run("experiment=lockdown")
    few, many = (timed(lambda n=n: run("experiment=lockdown", f"replicates={n}")) for n in (5, 5005))
    print(f"A whole replicate (noise, fit, metrics, rows): {1e3 * (many - few) / 5000:.2f} ms by the clock")


if __name__ == "__main__":
    with threadpool_limits(1):
        compare()
        whole_replicate()
