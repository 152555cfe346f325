"""hydra/sweeper=optuna: Optuna proposes options, and each trial's cells run like any others.

The output folder is the only storage. With a seeded sampler, a repeated command proposes the same trials and
finds their cells done.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from annotated_types import Ge, Le
from hydra.core.override_parser.types import IntervalSweep, Override, RangeSweep, Transformer
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from episweep._config.bounded import sweep_size
from episweep._config.compose import Composer, sweeper_params
from episweep._config.overrides import key_of, parse
from episweep._config.resolving import explained
from episweep._errors import ConfigError
from episweep._limits import MAX_CELLS
from episweep._results.record import Record
from episweep._runner.plan import Plan, make_plan
from episweep._validation import STRICT_KEYS, build

_DIGITS = 4  # Of a proposed number, which becomes part of a method's name.


@dataclass
class _Options:
    __pydantic_config__ = STRICT_KEYS
    metric: str | None = None
    direction: Literal["minimize", "maximize"] = "minimize"
    n_trials: Annotated[int, Ge(1), Le(MAX_CELLS)] = 20
    n_jobs: Annotated[int, Ge(1)] = 2


@dataclass(frozen=True)
class _Trial:
    handle: Any
    settings: list[str]
    plan: Plan


class Tuning:
    def __init__(self, composer: Composer, hydra: DictConfig, typed: Sequence[str], multirun: bool) -> None:
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._composer, self._multirun = composer, multirun
        with explained():
            stated: Any = OmegaConf.to_container(hydra.sweeper)
            sampler = instantiate(hydra.sweeper.sampler)
            entries = {key_of(entry): entry for entry in [*sweeper_params(hydra), *typed]}
        own = {key: value for key, value in stated.items() if key not in ("_target_", "sampler", "params")}
        self._options = build(_Options, own, "hydra.sweeper.")
        self._space = {key: _distribution(parse(e)) for key, e in entries.items() if _is_tuned(parse(e))}
        self._fixed = [entry for entry in typed if key_of(entry) not in self._space]
        if not self._options.metric:
            raise ConfigError(
                "Optuna needs a metric to tune against. Name one, as in hydra.sweeper.metric=error."
            )
        if not self._space:
            raise ConfigError(
                "Optuna has nothing to tune. Give an option a range, as in 'estimator.width=range(8,65,8)'."
            )
        self._study = optuna.create_study(sampler=sampler, direction=self._options.direction)
        self._scores: list[tuple[float, list[str]]] = []
        self._asked = 0
        self._refused: list[tuple[str, ConfigError]] = []  # Trials with invalid values, until they are told.
        self._trials = self._ask()
        if not self._trials:
            raise self._refused[0][1]
        self.first = self._joined(self._trials[0].plan)

    def rounds(self, note: Callable[[str], None]) -> Iterator[Plan]:
        """Each plan must have run before the next is taken."""
        while self._trials:
            yield self._joined(self.first)
            for trial in self._trials:
                self._tell(trial, note)
            self._trials = self._ask()
            for name, error in self._refused:
                note(f"{name}: failed. {error}")
            self._refused.clear()

    @property
    def verdict(self) -> str:
        if not self._scores:
            return f"None of the {self._asked} trials gave the metric {self._options.metric}."
        pick = min if self._options.direction == "minimize" else max
        score, settings = pick(self._scores, key=lambda pair: pair[0])
        return (
            f"The best of {self._asked} trials is {' '.join(settings)}, with {self._options.metric} "
            f"{score:.4g}. "
            "Picking the best flatters it, so confirm it on other data."
        )

    def _ask(self) -> list[_Trial]:
        from optuna.trial import TrialState

        trials: list[_Trial] = []
        while len(trials) < self._options.n_jobs and self._asked < self._options.n_trials:
            handle, self._asked = self._study.ask(self._space), self._asked + 1
            settings = [f"{key}={_typed(value)}" for key, value in handle.params.items()]
            try:
                plan = make_plan([*self._fixed, *settings], self._multirun, composer=self._composer)
            except ConfigError as error:
                self._study.tell(handle, state=TrialState.FAIL)
                self._refused.append((self._name(handle, settings), error))
            else:
                trials.append(_Trial(handle, settings, plan))
        return trials

    def _name(self, handle: Any, settings: list[str]) -> str:
        return f"Trial {handle.number + 1}/{self._options.n_trials}, {' '.join(settings)}"

    def _joined(self, like: Plan) -> Plan:
        cells = {cell.id: cell for trial in self._trials for cell in trial.plan.cells}
        return dataclasses.replace(like, cells=list(cells.values()))

    def _tell(self, trial: _Trial, note: Callable[[str], None]) -> None:
        from optuna.trial import TrialState

        score = self._score([Record.read(self.first.folder.cell(cell.id)) for cell in trial.plan.cells])
        if math.isfinite(score):
            self._study.tell(trial.handle, score)
            self._scores.append((score, trial.settings))
        else:
            self._study.tell(trial.handle, state=TrialState.FAIL)
        outcome = f"{self._options.metric} {score:.4g}" if math.isfinite(score) else "failed"
        note(f"{self._name(trial.handle, trial.settings)}: {outcome}")

    def _score(self, records: list[Record | None]) -> float:
        """The mean over the cells. A trial with a fit that is not ok has none, so failing never helps."""
        metric, scores = str(self._options.metric), []
        for record in records:
            if record is not None and record.status == "skipped":
                continue
            if record is None or record.status == "failed":
                return math.nan
            if metric != "failure_rate" and set(record.statuses) != {"ok"}:
                return math.nan
            if metric not in record.metrics:
                raise ConfigError.unknown("metric in hydra.sweeper.metric:", metric, record.metrics)
            scores.append(record.metrics[metric])
        return sum(scores) / len(scores) if scores else math.nan


def _is_tuned(override: Override) -> bool:
    """Other sweeps make the cells of each trial."""
    is_option = override.key_or_group.startswith(("estimator.", "options."))
    return override.is_interval_sweep() or (is_option and override.is_sweep_override())


def _distribution(override: Override) -> Any:
    from optuna import distributions

    sweep = override.value()
    try:
        if isinstance(sweep, IntervalSweep):
            is_whole = isinstance(sweep.start, int) and isinstance(sweep.end, int)
            kind: Any = distributions.IntDistribution if is_whole else distributions.FloatDistribution
            return kind(sweep.start, sweep.end, log="log" in sweep.tags)
        if isinstance(sweep, RangeSweep) and isinstance(values := sweep.range(), range) and values.step > 0:
            return distributions.IntDistribution(values[0], values[-1], step=values.step)
        sweep_size([override])
        return distributions.CategoricalDistribution(list(override.sweep_iterator(Transformer.encode)))  # type: ignore[arg-type]
    except (ValueError, IndexError) as error:
        raise ConfigError(f"The range of {override.key_or_group} cannot be tuned over: {error}") from None


def _typed(value: Any) -> str:
    return f"{value:.{_DIGITS}g}" if isinstance(value, float) else "null" if value is None else str(value)
