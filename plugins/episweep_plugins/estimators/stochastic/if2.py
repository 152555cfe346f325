import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from episweep import Estimate, Kind, Problem, Remark
from episweep.stats import Likelihood
from episweep_plugins.annotations import Array, Count
from episweep_plugins.estimators.stochastic._filtering import Filtering, ParticleEstimator
from episweep_plugins.estimators.stochastic._metamodel import Peak, find_peak

_FEWEST_WANDERING = 512
_FIRST_WANDER, _LAST_WANDER = 2.0, 0.2  # Over one pass, in standard errors.
_MOST_ROUNDS, _SETTLED = 4, 1.0  # A peak within this many standard errors of its points' centre.
_VARIANCE = 0.5  # Of the log-likelihood, at the points of the quadratic.
_REACH = 1.96
_CANNOT_WANDER = (Kind.START, Kind.WEEKDAY)


@dataclass
class IteratedFiltering(ParticleEstimator):
    """Maximum likelihood for a random epidemic of any size, by iterated filtering (IF2).

    It starts from kalman's fit. A quadratic through the log-likelihood around the result then gives the
    estimate, and intervals that include the Monte Carlo error.

    iterations: the passes of the filter with wandering parameters.
    """

    name = "if2"
    iterations: Count = 20

    def likelihood_of(self, problem: Problem) -> Likelihood:
        return Likelihood(problem.with_increments(), self.likelihood)

    def unmet(self, problem: Problem) -> str | None:
        delays = {name for stream in problem.streams.values() for name in stream.delay.quantities}
        for name, quantity in problem.quantities.items():
            if quantity.kind in _CANNOT_WANDER or name in delays:
                return f"cannot estimate {name}, which all particles share; use estimator=kalman or pmcmc"
        return super().unmet(problem)

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        filtering = Filtering(self, self.likelihood_of(problem), rng)
        transform, count = filtering.transform, len(problem.unknowns)
        z, traces = self._iterate(filtering, rng) if transform.names else (filtering.z, {})
        particles = filtering.enough_particles(transform.point(z), _VARIANCE if count else _VARIANCE / 4)
        report = filtering.report(transform.point(z), particles)
        if not count or report.status != "ok":
            found = dict(zip(transform.names, transform.point(z).tolist(), strict=True))
            return dataclasses.replace(report, parameters={} if report.status == "failed" else found)

        peak = self._settle(filtering, z, particles, rng)
        z, covariance = np.append(peak.z, z[count:]), peak.covariance + peak.monte_carlo
        half = np.pad(_REACH * np.sqrt(covariance.diagonal()), (0, z.size - count))
        point, slopes = transform.point(z), transform.decode(z)[1][:count]
        report = filtering.report(point, particles)
        remarks = list(report.remarks)
        if peak.is_flat:
            text = "the likelihood is flat in some direction, so the intervals may be too narrow"
            remarks.append(Remark("narrow_intervals", text, "use estimator=pmcmc"))
        if peak.shift > 2 * _SETTLED:
            advice = "raise estimator.iterations or estimator.particles"
            remarks.append(Remark("not_converged", "did not settle", advice))
        lower, upper = transform.point(z - half).tolist(), transform.point(z + half).tolist()
        return dataclasses.replace(
            report,
            parameters=problem.named(point[:count]),
            status="not_converged" if peak.shift > 2 * _SETTLED else report.status,
            remarks=remarks,
            intervals=dict(zip(problem.unknowns, zip(lower, upper, strict=True), strict=False)),
            covariance=covariance * slopes * slopes[:, None],
            traces=traces,
            diagnostics={
                **report.diagnostics,
                **dict(zip(transform.names[count:], point[count:].tolist(), strict=True)),
                "monte_carlo_share": float(np.max(peak.monte_carlo.diagonal() / covariance.diagonal())),
            },
        )

    def _iterate(self, filtering: Filtering, rng: np.random.Generator) -> tuple[Array, dict[str, Array]]:
        """What acts at the start alone moves before each pass; the rest also after each row."""
        transform, problem = filtering.transform, filtering.problem
        errors = np.sqrt(filtering.covariance.diagonal())
        initial = [
            name
            for name, quantity in problem.quantities.items()
            if quantity.kind in (Kind.INITIAL, Kind.POPULATION)
        ]
        per_row = errors * ~np.isin(transform.names, initial) / math.sqrt(problem.observations.times.size)
        particles = self.particles or max(
            filtering.enough_particles(transform.point(filtering.z), 4.0), _FEWEST_WANDERING
        )
        swarm, losses, path = np.tile(filtering.z, (particles, 1)), [], []
        for number, size in enumerate(np.geomspace(_FIRST_WANDER, _LAST_WANDER, self.iterations), 1):
            swarm = swarm + size / 2 * errors * rng.standard_normal(swarm.shape)
            swarm, filtered = filtering.filter.wander(transform, swarm, size * per_row, rng)
            path.append(transform.point(swarm.mean(axis=0)))
            losses.append(-float(filtered.log_likelihoods.sum()))
            filtering.progress(f"iteration {number} of {self.iterations}, log-likelihood {-losses[-1]:.1f}")
        return swarm.mean(axis=0), {
            "loss": np.array(losses),
            **dict(zip(transform.names, np.transpose(path), strict=True)),
        }

    def _settle(self, filtering: Filtering, z: Array, particles: int, rng: np.random.Generator) -> Peak:
        """The dispersions are held, as they are nearly orthogonal to the unknowns."""
        transform, count = filtering.transform, len(filtering.problem.unknowns)

        def log_likelihood(unknowns: Array) -> float:
            filtering.progress("measuring the likelihood around its peak")
            return filtering.log_likelihood(transform.point(np.append(unknowns, z[count:])), particles)

        centre, guess = z[:count], filtering.covariance[:count, :count]
        for _ in range(_MOST_ROUNDS):
            peak = find_peak(
                log_likelihood, centre, guess, transform.lower[:count], transform.upper[:count], rng
            )
            widths = np.linalg.eigvals(np.linalg.solve(guess, peak.covariance)).real
            if peak.shift < _SETTLED and widths.min() > 0.4 and widths.max() < 2.5:
                break
            centre, guess = peak.z, (peak.covariance + guess) / 2
        return peak
