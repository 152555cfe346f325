"""How a preset's report opens: the question, the source, the finding, and the published figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from episweep._results.manifest import Manifest
from episweep._results.record import Record, describe_cells, shown
from episweep._views.digits import interval, number

_MOST_ROWS = 40


class Figure(NamedTuple):
    cell: str  # Its method and scenario.
    quantity: str
    truth: str
    published: str
    ours: str
    interval: str
    note: str


@dataclass(frozen=True)
class Story:
    question: str
    source: str
    finding: str
    caveat: str  # Why the finding may not hold for these cells.
    figures: list[Figure]


def story_of(manifest: Manifest, records: Sequence[Record]) -> Story | None:
    about = manifest.about
    if not about:
        return None
    names, figures = describe_cells(records), []
    for record in records:
        for published in about["published"]:
            entry = record.summary.get(published["quantity"])
            if entry and all(
                shown(record.settings.get(key)) == shown(x) for key, x in published["where"].items()
            ):
                figures.append(
                    Figure(
                        " ".join(names[record.cell]).strip(),
                        published["quantity"],
                        number(entry["truth"], 5),
                        number(published["value"]),
                        number(entry["estimate"]),
                        interval(entry),
                        published["note"],
                    )
                )
    changed = ", ".join(about["changed"])
    caveat = f"This run changed {changed}, so that finding may not hold for it." if changed else ""
    return Story(about["question"], about["source"], about["finding"], caveat, figures[:_MOST_ROWS])
