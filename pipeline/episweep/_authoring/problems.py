"""The problems on which an estimator is checked."""

from functools import cache
from typing import Any

from episweep._config.compose import Composer
from episweep._problem.stages import Estimator
from episweep._runner.cell import Cell
from episweep._runner.replicates import run_cell
from episweep._runner.scoring import Scored

_SIR = (
    "model.population=1e5 model.initial.I=500 data.truth={beta:0.23,gamma:0.09}",
    "model.population=2e3 model.initial.I=30 data.truth={beta:0.17,gamma:0.06}",
)
_REDUCED = tuple(
    f"model=reduced_sir model.initial.I=1e5 data.truth.Rt={rt} fit.fixed.gamma=0.2" for rt in (1.13, 0.94)
)
# An estimator is tried on the first kind of problem that it accepts, each with two truths.
_KINDS = (
    _SIR,
    tuple(f"{each} fit.fixed.gamma={gamma}" for each, gamma in zip(_SIR, (0.09, 0.06), strict=True)),
    tuple(f"{each} data.observe=[I]" for each in _SIR),
    _REDUCED,
    tuple(f"{each} data.observe=[new_I]" for each in _REDUCED),
)
# Daily counts that grow, and counts that fall, by about 2% a day.
_COUNTS = tuple(
    f"model=reduced_sir model.initial.I={size} data.truth.Rt={rt} fit.fixed.gamma=0.2 "
    "data.observe=[new_I] data.end=84"
    for size, rt in ((2e3, 1.1), (4e4, 0.9))
)
FORECASTS = tuple(f"{each} forecast.days=14" for each in _COUNTS)
LATE_REPORTS = tuple(f"{each} noise=late_reports noise.level=0" for each in _COUNTS)
NOISY = "noise=proportional noise.level=0.01"


def require(condition: object, reason: str) -> None:
    if not condition:
        raise AssertionError(reason)


@cache
def _config(overrides: str) -> dict[str, Any]:
    return Composer().cells(["metrics=[]", *overrides.split()], multirun=False)[0][0]


def cell_for(estimator: Estimator, overrides: str) -> Cell:
    cell = Cell(_config(f"{overrides} {estimator.check_settings}"))
    cell.estimator = estimator
    cell.check()
    return cell


def accepted_cells(estimator: Estimator, more: str = "") -> list[Cell]:
    """The first kind of problem that it accepts, with two truths."""
    reasons = []
    for kind in _KINDS:
        cells = [cell_for(estimator, f"{overrides} {more}") for overrides in kind]
        if not (reason := cells[0].unmet or cells[1].unmet):
            return cells
        reasons.append(reason)
    for kind in (FORECASTS, LATE_REPORTS):  # These bring their own noise.
        cells = [cell_for(estimator, f"{more} {overrides}") for overrides in kind]
        if not (cells[0].unmet or cells[1].unmet):
            return cells
    raise AssertionError(f"it accepts none of the test problems: it {'; it '.join(dict.fromkeys(reasons))}")


def run_without_faults(cell: Cell) -> Scored:
    scored = run_cell(cell)
    require(not scored.faults, next(iter(scored.faults), ""))
    return scored
