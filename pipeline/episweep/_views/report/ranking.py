"""Which method wins a scenario, and which cannot be told from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from episweep._arrays import Array
from episweep._results.folder import Folder
from episweep._results.performance import mean_of, scores_in
from episweep._results.record import Record

LEVEL = 0.01  # Strict, because a scenario holds many pairs.
LEAST_PAIRS = 8  # With fewer, no result of the test could reach that level.
_SAME = 1e-3  # Errors that agree this closely are the same answer.
_NEGLIGIBLE = 1e-9  # So are errors that differ by no more than this.
_LEAST_COVERAGE = 0.8  # A 95% interval that covers less is overconfident.
_NEARLY_AS_EXACT = 1.2  # The ratio of mean errors.
_MOST_EXACT_PAIRS = 25  # With more, the normal approximation of the test is good.


@dataclass
class Entry:
    """`errors` has one value per replicate, and is infinite where the fit was not ok."""

    method: str
    record: Record
    errors: Array
    missing: list[str]

    @property
    def mean(self) -> float:
        return mean_of(self.errors[np.isfinite(self.errors)]).value

    @property
    def uncertainty(self) -> float:
        return mean_of(self.errors[np.isfinite(self.errors)]).mcse

    def coverage(self, measure: str) -> float | None:
        return self.record.metrics.get("coverage" if measure == "error" else "curve_coverage.Rt")

    @property
    def median(self) -> float:
        return float(np.median(self.errors))


@dataclass
class Board:
    measure: str
    entries: list[Entry]
    # Per pair: 1 when the first is better, -1 when it is worse, 0 when they cannot be told apart.
    verdicts: dict[tuple[str, str], int] = field(default_factory=dict)

    @property
    def compared(self) -> list[Entry]:
        return [entry for entry in self.entries if not entry.missing]

    @property
    def leaders(self) -> list[Entry]:
        """The best, and those that cannot be told from it."""
        working = [entry for entry in self.compared if math.isfinite(entry.median)]
        return [entry for entry in working if self._ties(working[0], entry)]

    @property
    def ranks(self) -> dict[str, int]:
        """By method. Those that cannot be told from the best of the rest share its rank."""
        ranks: dict[str, int] = {}
        for head in self.compared:
            if head.method not in ranks:
                tied = [e.method for e in self.compared if e.method not in ranks and self._ties(head, e)]
                ranks |= dict.fromkeys(tied, len(ranks) + 1)
        return ranks

    def _ties(self, first: Entry, second: Entry) -> bool:
        if math.isfinite(first.median) != math.isfinite(second.median):
            return False
        if (verdict := self.verdicts.get((first.method, second.method))) is not None:
            return verdict <= 0
        count = min(first.errors.size, second.errors.size)  # Too few for the test: only the same answers tie.
        return bool(np.allclose(first.errors[:count], second.errors[:count], _SAME, _NEGLIGIBLE))

    @property
    def overconfident(self) -> list[Entry]:
        """The leaders whose intervals clearly miss too often."""
        return [
            entry
            for entry in self.leaders
            if entry.errors.size >= LEAST_PAIRS
            and (share := entry.coverage(self.measure)) is not None
            and share < _LEAST_COVERAGE
        ]

    @property
    def choice(self) -> Entry:
        """Of the leaders nearly as exact as the first: one with sound intervals, then the quickest."""
        close = [entry for entry in self.leaders if entry.mean <= _NEARLY_AS_EXACT * self.leaders[0].mean]
        doubted = [entry.method for entry in self.overconfident]
        return min(
            close,
            key=lambda e: (
                e.method in doubted,
                e.coverage(self.measure) is None,
                e.record.metrics.get("seconds", 0),
            ),
        )


def leaderboard(folder: Folder, methods: dict[str, Record], measure: str) -> Board:
    entries = []
    for method, record in methods.items():
        errors = _errors(folder, record, measure)
        if errors is not None:
            missing = (
                [n for n in record.unknowns if n not in record.summary]
                if measure == "error" and record.summary
                else []
            )
            entries.append(Entry(method, record, errors, missing))
    board = Board(measure, entries)
    # The mean rank among the same replicates: a failed fit comes last, so failing never helps.
    ranks = _mean_ranks([entry.errors for entry in board.compared])
    place = {entry.method: rank for entry, rank in zip(board.compared, ranks, strict=True)}
    entries.sort(key=lambda entry: (bool(entry.missing), place.get(entry.method, 0), entry.median))
    for first, second in combinations(board.compared, 2):
        if min(first.errors.size, second.errors.size) >= LEAST_PAIRS:
            verdict = compare(first.errors, second.errors)
            board.verdicts |= {
                (first.method, second.method): verdict,
                (second.method, first.method): -verdict,
            }
    return board


def _errors(folder: Folder, record: Record, measure: str) -> Array | None:
    fits, ok = sum(record.statuses.values()), record.statuses.get("ok", 0)
    if measure not in record.metrics:
        return np.full(fits, np.inf) if not ok and record.status != "skipped" else None
    scores = scores_in(folder.cell(record.cell)).get(measure)
    if scores is None:
        return None
    errors = np.where(np.isnan(scores), np.inf, scores)
    # A metric may stop after the first replicates; those beyond were not scored, and did not fail.
    return (
        errors if np.isfinite(errors).sum() == ok else errors[: np.flatnonzero(np.isfinite(errors))[-1] + 1]
    )


def _mean_ranks(columns: Sequence[Array]) -> Array:
    if len(columns) < 2:
        return np.zeros(len(columns))
    table = np.array([column[: min(map(len, columns))] for column in columns])
    ranks: Array = (table[None] * (1 + _SAME) < table[:, None]).sum(axis=1).mean(axis=1)
    return ranks


def compare(first: Array, second: Array) -> int:
    """Wilcoxon's signed-rank test on the errors of the same replicates."""
    from scipy.stats import wilcoxon

    pairs = np.array([first[: second.size], second[: first.size]])
    worst = 10 * pairs[np.isfinite(pairs)].max(initial=0) + 1  # Stands for a failed fit.
    a, b = np.minimum(pairs, worst)
    gains = (b - a)[np.abs(b - a) > _SAME * np.maximum(a, b) + _NEGLIGIBLE]
    method = "exact" if gains.size <= _MOST_EXACT_PAIRS else "asymptotic"
    if gains.size < LEAST_PAIRS or wilcoxon(gains, method=method).pvalue >= LEVEL:
        return 0
    return int(np.sign(np.sign(gains) @ (1 + np.abs(gains).argsort().argsort())))
