import copy
import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from episweep import ConfigError, Estimate, Estimator, Problem, create_estimator
from episweep_plugins.annotations import Array

_NUDGE = 0.2  # Standard errors by which a fixed value is moved, to see how a later step follows it.


@dataclass
class Chain(Estimator):
    """Runs other estimators in turn, each fixing what the one before found.

    steps: per step its `name`, its options, and `keep`: the estimates that become fixed (default: all).
        Those that it does not keep become starts. Intervals include what earlier steps were unsure of.
    """

    name = "chain"
    takes_likelihoods = takes_priors = True  # Each step answers for itself.
    steps: list[dict[str, Any]] = field(
        default_factory=lambda: [{"name": "centered_difference", "keep": []}, {"name": "gauss_newton"}]
    )

    def __post_init__(self) -> None:
        if not self.steps or not all(
            "name" in step and isinstance(step.get("keep", []), list) for step in self.steps
        ):
            raise ConfigError("estimator.steps takes a list like [{name:rls,keep:[nu,gamma]},{name:iv}].")
        self._links = [
            (
                create_estimator(**{key: value for key, value in step.items() if key != "keep"}),
                step.get("keep"),
            )
            for step in self.steps
        ]

    def unmet(self, problem: Problem) -> str | None:
        if not problem.unknowns:
            return "has nothing to estimate"
        if problem.priors and not any(estimator.takes_priors for estimator, _ in self._links):
            return "has no step that takes fit.priors"
        for estimator, keep in self._links:
            for name in keep or []:
                problem.system.bounds(name)  # Refuses a name that the model does not have.
            if problem.unknowns and (reason := estimator.unmet(problem)):
                return f"has the step {estimator.name}, which {reason}"
            if keep is None:  # What is left for later steps is known only once this one has run.
                break
            problem = problem.fixing(
                {n: float(np.mean(r)) for n, r in problem.search_ranges.items() if n in keep}
            )
        return None

    def prepare(self, problem: Problem) -> None:
        self.fit(problem, np.random.default_rng(0))

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        found: dict[str, float] = {}
        covariance: Array | None = np.zeros((0, 0))
        traces: dict[str, Any] = {}
        figures: dict[str, Any] = {}
        remarks, dof = [], np.inf
        for number, (estimator, keep) in enumerate(self._links, 1):
            posed = problem.fixing(found)
            if not posed.unknowns:
                break
            label, rng_before = f"step {number} ({estimator.name})", copy.deepcopy(rng)
            reason = estimator.unmet(posed)
            estimate = Estimate(status="failed", message=reason) if reason else estimator.fit(posed, rng)
            traces |= {f"{name}.{number}": trace for name, trace in estimate.losses.items()}
            figures |= {
                f"{number}_{estimator.name}_{name}": drawing for name, drawing in estimate.figures.items()
            }
            passed_on = [remark.about(label) for remark in estimate.remarks]
            if estimate.status != "ok":
                return Estimate(found, estimate.status, remarks=passed_on, traces=traces, figures=figures)
            kept = [
                name for name in posed.unknowns if name in (estimate.parameters if keep is None else keep)
            ]
            if missing := [name for name in kept if name not in estimate.parameters]:
                return Estimate(
                    status="failed",
                    message=f"{label} does not estimate {', '.join(missing)}; change estimator.steps",
                )
            if kept:
                covariance = _extended(
                    covariance,
                    found=found,
                    kept=kept,
                    estimate=estimate,
                    estimator=estimator,
                    problem=problem,
                    rng=rng_before,
                )
                found |= {name: estimate.parameters[name] for name in kept}
                dof = min(dof, estimate.dof)
                remarks += passed_on
            starts = {
                n: float(np.clip(v, *posed.bounds[n]))
                for n, v in estimate.parameters.items()
                if n in posed.bounds
            }
            problem = dataclasses.replace(problem, start={**problem.start, **starts})
        return Estimate(
            found, remarks=remarks, covariance=covariance, dof=dof, traces=traces, figures=figures
        )


def _extended(
    earlier: Array | None,
    *,
    found: dict[str, float],
    kept: list[str],
    estimate: Estimate,
    estimator: Estimator,
    problem: Problem,
    rng: np.random.Generator,
) -> Array | None:
    """The joint covariance. The step is run again with each fixed value moved, to see how much it follows."""
    if earlier is None or estimate.covariance is None or not np.isfinite(earlier).all():
        return None
    at = [list(estimate.parameters).index(name) for name in kept]
    slopes = np.zeros((len(kept), len(found)))
    for j, (name, value) in enumerate(found.items()):
        if shift := _NUDGE * np.sqrt(earlier[j, j]):
            moved = estimator.fit(
                problem.fixing({**found, name: value + shift}), copy.deepcopy(rng)
            ).parameters
            slopes[:, j] = [(moved.get(other, np.nan) - estimate.parameters[other]) / shift for other in kept]
    cross = slopes @ earlier
    return np.block([[earlier, cross.T], [cross, estimate.covariance[np.ix_(at, at)] + cross @ slopes.T]])
