"""What the answer depends on, in a sentence and in a figure."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from episweep._analysis.assumed import Assumption, Variation
from episweep._problem.estimate import Drawing
from episweep._views.digits import Entry, number, rounded
from episweep._views.drawing import as_text

_MOST_NAMED, _MOST_PANELS = 2, 3
_HEADLINES = ("R0", "Rt_last", "f")


def headlines(summary: Mapping[str, Entry], unknowns: Sequence[str]) -> list[str]:
    """The quantities that a reader asks for first."""
    return [n for n in _HEADLINES if n in summary] or [n for n in unknowns if n in summary][:_MOST_PANELS]


def dependence(variations: Sequence[Variation], name: str, entry: Entry) -> Iterator[str]:
    """Names the assumptions that take this quantity furthest beyond its interval."""
    shown = "Rt" if name == "Rt_last" else name
    low, high = (entry["estimate"] if entry[end] is None else entry[end] for end in ("lower", "upper"))
    tried = _by_assumption(variations, name, entry)
    matter = [each for each, own in tried.items() if any(not low <= x <= high for _, x, _ in own)]
    for k, each in enumerate(matter[:_MOST_NAMED]):
        (first, result, _), *others = tried[each]
        text = f"with {_value(each, first)} in place of {_value(each, each.value)}, {shown} would be "
        text += rounded(result, entry, is_prose=True)
        text += "".join(
            f", and with {_value(each, x)}, {rounded(y, entry, is_prose=True)}" for x, y, _ in others
        )
        yield f"{'It also rests' if k else f'{shown} rests'} on {each.words}: {text}."
    if tried and not matter:
        yield (
            f"{shown} stays within its interval for other values of "
            f"{', '.join(each.words for each in tried)}."
        )
    if ruled_out := [each for each in variations if each.is_ruled_out]:
        yield f"The fit is much worse with {_settings(ruled_out)}."
    if unknown := [each for each in variations if name not in each.results and not each.is_ruled_out]:
        yield f"With {_settings(unknown)}, the fit fails or does not determine {shown}."


def _settings(variations: Sequence[Variation]) -> str:
    return " or ".join(f"{each.assumption.key} = {_plain(each.value)}" for each in variations)


def tornado(variations: Sequence[Variation], entries: Mapping[str, Entry], colour: str) -> Drawing:
    def draw(figure: Any) -> None:
        first, entry = next(iter(entries.items()))
        order = list(_by_assumption(variations, first, entry))
        labels = [
            f"{each.key} = {_plain(x)}" for each in order for x, _, _ in _points(variations, each, first)
        ]
        figure.set_size_inches(3.0 + 2.2 * len(entries), 1.2 + 0.24 * len(labels))
        figure.set_layout_engine("constrained")
        panels = figure.subplots(1, len(entries), sharey=True, squeeze=False)[0]
        for (name, entry), axes in zip(entries.items(), panels, strict=True):
            points = [point for each in order for point in _points(variations, each, name)]
            if entry["lower"] is not None:
                axes.axvspan(entry["lower"], entry["upper"], color="0.88", lw=0)
            axes.axvline(entry["estimate"], color="0.4", lw=0.8)
            for row, (_, value, ends) in enumerate(points):
                axes.plot(
                    ends if None not in ends else [], [row] * 2 * (None not in ends), color=colour, lw=1.2
                )
                axes.plot(value, row, "o", color=colour, ms=4)
            axes.set_xlabel(as_text(name))
            axes.locator_params(axis="x", nbins=4)
        panels[0].set_yticks(range(len(labels)), list(map(as_text, labels)))
        panels[0].set_ylim(len(labels) - 0.5, -0.5)
        figure.suptitle("With one assumption changed. Grey is the interval of the fit itself.", size="medium")

    return draw


_Point = tuple[float | str, float, list[float | None]]  # The assumed value, the result, and its interval.


def _points(variations: Sequence[Variation], assumption: Assumption, name: str) -> list[_Point]:
    return [
        (each.value, each.results[name][0] or 0.0, each.results[name][1:])
        for each in variations
        if each.assumption == assumption and name in each.results and not each.is_ruled_out
    ]


def _by_assumption(
    variations: Sequence[Variation], name: str, entry: Entry
) -> dict[Assumption, list[_Point]]:
    """The one that moves it most comes first."""
    found = {
        each.assumption: own for each in variations if (own := _points(variations, each.assumption, name))
    }
    return dict(
        sorted(found.items(), key=lambda pair: -max(abs(x - entry["estimate"]) for _, x, _ in pair[1]))
    )


def _plain(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:,.0f}" if value % 1 == 0 else number(value)


def _value(assumption: Assumption, value: float | str) -> str:
    if assumption.is_a_rate and not isinstance(value, str) and value > 0:
        return f"{_plain(value)} (a mean of {_plain(float(f'{1 / value:.2g}'))} {assumption.unit}s)"
    return f"{_plain(value)} {assumption.unit}s" if assumption.unit else _plain(value)
