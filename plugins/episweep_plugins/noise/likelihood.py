from dataclasses import dataclass

import numpy as np

from episweep import ConfigError, Dataset, NoiseModel, Problem, Stream, System
from episweep.stats import Family, OwnVariance, family
from episweep_plugins.annotations import Array, Positive


@dataclass
class FromLikelihood(NoiseModel):
    """Observation noise: each stream is drawn from the likelihood that it names.

    A stream's dispersion is its true value, such as data.truth.size_cases or data.truth.sd. Without one,
    `level` is its sd, or 1 / size, or 1 / concentration.
    """

    name = "likelihood"
    on_increments = True
    level: Positive = 0.1

    def check(self, dataset: Dataset) -> None:
        if dataset.truth is None:
            raise ConfigError("noise=likelihood draws about a model's prediction, so it needs data=simulate.")
        for name in dataset.observations.values:
            if dataset.stream(name).likelihood is None:
                raise ConfigError(
                    f"noise=likelihood needs a likelihood for {name}. Set streams.{name}.likelihood."
                )

    def apply(self, dataset: Dataset, rng: np.random.Generator) -> Dataset:
        assert dataset.truth is not None
        data, noisy = dataset.observations, {}
        for name, column in data.values.items():
            stream, present = dataset.stream(name), np.isfinite(column)
            chosen = _family_of(
                dataset.truth, stream, data.trials[name][present] if name in data.trials else None
            )
            mean = np.diff(column[present], prepend=0.0) if stream.is_total else column[present]
            drawn = chosen.sample(mean, self._dispersion(chosen, name, dataset.truth), rng)
            noisy[name] = column.copy()
            noisy[name][present] = drawn.cumsum() if stream.is_total else drawn
        return dataset.with_values(noisy)

    def information_in(self, problem: Problem, mean: Array) -> Array | None:
        data, system, parts = problem.observations, problem.system, []
        ends = np.cumsum([keep.sum() for keep in problem.rows.values()])
        for (name, keep), own in zip(problem.rows.items(), np.split(mean, ends[:-1]), strict=True):
            trials = data.trials[name][keep] if name in data.trials else None
            if system.stream(name).variance:
                return None  # Its parameters also tell through the variance.
            chosen = _family_of(system, system.stream(name), trials)
            dispersion = self._dispersion(chosen, system.differenced.get(name, name), system)
            if chosen.name == "beta_binomial" and trials is not None:
                parts.append(
                    np.array([_by_summing(n, m, dispersion) for n, m in zip(trials, own, strict=True)])
                )
            else:
                parts.append(chosen.information(own, dispersion))
        return np.concatenate(parts)

    def _dispersion(self, chosen: Family, stream: str, truth: System) -> float:
        if chosen.dispersion is None:
            return 1.0
        default = self.level if chosen.dispersion == "sd" else 1 / self.level
        return truth.values.get(f"{chosen.dispersion}_{stream}", truth.values.get(chosen.dispersion, default))


def _family_of(truth: System, stream: Stream, trials: Array | None) -> Family:
    if stream.variance:
        return OwnVariance(truth, stream.name, is_rounded=stream.counts)
    return family(str(stream.likelihood), dof=stream.dof, trials=trials)


def _by_summing(trials: float, mean: float, concentration: float) -> float:
    """The expected squared score of a beta-binomial count, which has no closed form."""
    counts = np.arange(trials + 1)
    chosen, means = family("beta_binomial", trials=np.full(counts.size, trials)), np.full(counts.size, mean)
    return float(
        np.exp(chosen.log_density(counts, means, concentration))
        @ chosen.score(counts, means, concentration) ** 2
    )
