"""Several fits to one file side by side: their headline quantities, and which the data prefer."""

from collections.abc import Sequence
from dataclasses import dataclass

from episweep._results.record import Record, describe_cells
from episweep._views.backtests import is_backtest
from episweep._views.digits import rounded, with_interval
from episweep._views.sensitivity import headlines

_TIED = 2.0  # Within this of the best, a model has substantial support (Burnham and Anderson 2004).
_CRITERIA = {"aic": "AIC", "looic": "leave-one-out"}
_MOST_QUANTITIES = 3


@dataclass(frozen=True)
class Comparison:
    columns: list[str]
    rows: list[list[str]]
    sentences: list[str]
    preferred: list[Record]  # Of each set of comparable fits.
    cells: list[Record]


def comparison_of(records: Sequence[Record]) -> Comparison | None:
    """None unless there are several single fits to real data, all of one region."""
    cells = [
        record
        for record in records
        if record.answers and record.summary and "error" not in record.metrics and not is_backtest(record)
    ]
    cells = [r for r in cells if not r.regions and all(e["truth"] is None for e in r.summary.values())]
    if len(cells) < 2 or len({record.region for record in cells}) > 1:
        return None
    described = describe_cells(cells)
    has_methods = len({each.method for each in described.values()}) > 1
    names = {cell: f"{each.method * has_methods} {each.scenario}".strip() for cell, each in described.items()}
    quantities = list(dict.fromkeys(n for r in cells for n in headlines(r.summary, r.unknowns)))[
        :_MOST_QUANTITIES
    ]
    sentences = [text for name in quantities[:1] if (text := _spread(cells, name))]

    sets: dict[tuple[str, str], list[Record]] = {}
    for record in cells:
        for criterion in _CRITERIA:
            if record.likelihood_of and record.status == "ok" and criterion in record.metrics:
                sets.setdefault((criterion, record.likelihood_of), []).append(record)
    ranked = {key: sorted(own, key=lambda r: r.metrics[key[0]]) for key, own in sets.items() if own[1:]}
    behind, preferred = dict[str, str](), []
    for number, ((criterion, _), own) in enumerate(ranked.items(), 1):
        excess = {r.cell: r.metrics[criterion] - own[0].metrics[criterion] for r in own}
        label = f" (set {number})" if len(ranked) > 1 else ""
        behind |= {cell: f"{value:.1f}{label}" for cell, value in excess.items()}
        tied = [record for record in own if excess[record.cell] <= _TIED]
        preferred.append(min(tied, key=lambda record: len(record.unknowns)))
        sentences.append(_verdict(criterion, label, [names[r.cell] for r in tied], names[preferred[-1].cell]))
        if any(record.metrics.get("loo_unreliable_rows") for record in own):
            sentences.append("Some rows sway a fit so much that leave-one-out is only a rough guide.")
    if len(sets) > 1:
        apart = "The sets" if len(ranked) == len(sets) else "Fits without a score" if ranked else "The fits"
        sentences.append(
            f"{apart} cannot be ranked against "
            f"{'the others' if len(ranked) < len(sets) and ranked else 'each other'}: "
            "they differ in their rows, their kind of likelihood or their criterion."
        )
    order = [record for own in ranked.values() for record in own] + [r for r in cells if r.cell not in behind]
    columns = ["fit", *quantities, *(["behind the best"] if ranked else [])]
    rows = [
        [names[record.cell], *(_entry(record, name) for name in quantities), behind.get(record.cell, "")][
            : len(columns)
        ]
        for record in order
    ]
    return Comparison(columns, rows, sentences, preferred, cells)


def _entry(record: Record, name: str) -> str:
    if name not in record.summary:
        return ""
    if record.status != "ok" or name in record.undetermined:
        return "not determined" if record.status == "ok" else "not converged"
    return with_interval(record.summary[name])


def _spread(cells: Sequence[Record], name: str) -> str:
    entries = [
        r.summary[name]
        for r in cells
        if name in r.summary and r.status == "ok" and name not in r.undetermined
    ]
    if len(entries) < 2:
        return ""
    low, *_, high = sorted(entries, key=lambda entry: entry["estimate"])
    first, last = (rounded(entry["estimate"], entry, is_prose=True) for entry in (low, high))
    is_apart = low["upper"] is not None and high["lower"] is not None and low["upper"] < high["lower"]
    more = " That is more than any one interval allows for." if is_apart else ""
    span = f"is {first} in all" if first == last else f"runs from {first} to {last} over the"
    return f"{name} {span} {len(entries)} fits.{more}"


def _verdict(criterion: str, label: str, tied: list[str], simplest: str) -> str:
    lead = f"By {_CRITERIA[criterion]}{label}, the data"
    if len(tied) == 1:
        return f"{lead} prefer {simplest}."
    return f"{lead} cannot tell these apart: {'; '.join(tied)}. None has fewer unknowns than {simplest}."
