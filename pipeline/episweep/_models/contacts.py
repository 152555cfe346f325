"""A contact matrix: row g and column h hold the contacts that one person of group g has with group h."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from episweep._arrays import Array
from episweep._errors import ConfigError
from episweep._limits import MAX_CHARACTERS

_SETTING = "model.strata.contacts"


def contact_matrix(given: str | Sequence[Sequence[float]], groups: Sequence[str]) -> Array:
    """In the order of `groups`."""
    rows = _from_file(given, groups) if isinstance(given, str) else given
    if {len(rows), *map(len, rows)} != {len(groups)}:
        widths = " or ".join(map(str, sorted({len(row) for row in rows}))) or "no"
        raise ConfigError(
            f"{_SETTING} has {len(rows)} rows of {widths} numbers, but there are {len(groups)} groups. "
            "Give a row and a column for each."
        )
    matrix = np.array(rows, dtype=float)
    if not (np.isfinite(matrix).all() and (matrix >= 0).all() and matrix.any()):
        raise ConfigError(f"{_SETTING} needs numbers of 0 or more, and some above 0. Check the matrix.")
    return matrix


def _from_file(path: str, groups: Sequence[str]) -> list[list[float]]:
    """Labels are optional, above and to the left. Where there are some, they decide the order."""
    rows = _cells(path)
    has_labels = len(rows) == len(groups) + 1 or not all(map(_is_number, rows[0][1:] or rows[0]))
    header = rows.pop(0) if has_labels else None
    has_row_labels = all(len(row) == len(groups) + 1 or not _is_number(row[0]) for row in rows)
    row_labels = [row.pop(0) for row in rows] if has_row_labels else None
    if wrong := next((cell for row in rows for cell in row if not _is_number(cell)), None):
        raise ConfigError(f"{_SETTING} '{path}' holds '{wrong}', which is no number. Correct it.")
    numbers = [[float(cell.replace(",", ".") or "nan") for cell in row] for row in rows]
    if {len(numbers), *map(len, numbers)} != {len(groups)}:
        return numbers
    if row_labels is not None and header is not None and len(header) > len(groups):
        header = header[1:]
    columns = _order(header or row_labels, groups, path)
    return [[numbers[g][h] for h in columns] for g in _order(row_labels or header, groups, path)]


def _order(labels: list[str] | None, groups: Sequence[str], path: str) -> list[int]:
    if labels is None:
        return list(range(len(groups)))
    if sorted(labels) != sorted(groups):
        raise ConfigError(
            f"{_SETTING} '{path}' is labelled {', '.join(labels)}, but the groups are {', '.join(groups)}. "
            "Give both the same names."
        )
    return [labels.index(group) for group in groups]


def _cells(path: str) -> list[list[str]]:
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = file.read(MAX_CHARACTERS)
    except OSError as error:
        raise ConfigError(f"Cannot read {_SETTING} '{path}': {error.strerror}. Check the path.") from None
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    separator = next((mark for mark in ";\t," if mark in text), None)
    lines = [line for line in text.replace("\0", "").splitlines() if line.strip(" ,;\t")]
    if not lines:
        raise ConfigError(f"{_SETTING} '{path}' is empty. Give a row and a column for each group.")
    rows = csv.reader(lines, delimiter=separator) if separator else map(str.split, lines)
    return [[cell.strip() for cell in row] for row in rows]


def _is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True
