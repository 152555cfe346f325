"""Numbers, with the meaning of 2.017 and 2,017 decided from the whole file."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import islice

import numpy as np

from episweep_plugins.annotations import Array
from episweep_plugins.data._reading.source import folded
from episweep_plugins.data._reading.table import Column, Table

_MISSING = {
    "",
    ".",
    "..",
    "...",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    ":",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "#n/a",
    "#nv",
    "<na>",
}
_SPACED = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\{other}\d{{2,3}})*\{other}\d{{3}})(?:\{mark}\d*)?|\{mark}\d+)(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_WORKBOOK_NUMBER = re.compile(r"-?\d\.\d{17}e[-+]\d+")


def is_blank(text: str, missing: Sequence[str] = ()) -> bool:
    return text.lower() in _MISSING or folded(text) in map(folded, missing)


def _plain(text: str) -> str:
    if not text.strip("0123456789.,"):
        return text
    return _SPACED.sub("", unicodedata.normalize("NFKC", text).strip().lstrip("'").replace("\u2212", "-"))


def _marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these texts prove."""
    proven = set()
    for text in texts:
        if ("." in text or "," in text) and not _WORKBOOK_NUMBER.fullmatch(text):
            fits = [mark for mark, form in _FORMS.items() if form.fullmatch(_plain(text))]
            proven |= set(fits) if len(fits) == 1 else set()
    return proven


@lru_cache(maxsize=2)
def _marks_of_the_file(table: Table) -> set[str]:
    return _marks(cell for _, cells in islice(table.body(), 200_000) for cell in cells)


def _decimal_mark(table: Table, column: Column, texts: list[str], *, are_counts: bool) -> str:
    own = _marks(texts[:2000]) or _marks(texts)  # A cell that contradicts the first ones is refused later.
    if len(own) == 1:
        return own.pop()
    unclear = [(i, found) for i, text in enumerate(texts) if (found := _EITHER.fullmatch(text))]
    if not unclear or own:
        return "."  # Nothing depends on it, or a cell will be refused.
    index, example = unclear[0]
    as_decimal, as_thousands = example[1], "," if example[1] == "." else "."
    whole = {abs(int(text)) for text in texts if re.fullmatch(r"[-+]?\d+", text, re.ASCII)}
    # Whoever writes 1 for 1.000 also writes 1.02 for 1.020.
    keeps_zeros = bool(whole) and any(found[0].endswith("0") for _, found in unclear)
    if len({found[1] for _, found in unclear}) > 1:
        marks = _marks_of_the_file(table)
    elif max(whole, default=0) >= 1000:  # Either decimals, or only some rows have a separator.
        marks = set(_marks_of_the_file(table))
        if keeps_zeros or (as_decimal == table.layout and not marks):
            marks.add(as_thousands)
    elif len(whole - {0}) >= 3 or keeps_zeros:
        return as_thousands  # Decimals would not give way to whole numbers just below 1000.
    else:
        marks = _marks_of_the_file(table)
        leaps = max(whole, default=0) > 10 * max(float(found[0].replace(",", ".")) for _, found in unclear)
        # With commas between cells, points are decimal, unless that makes fractions of people.
        is_doubtful = as_decimal == "." and (leaps or are_counts)
        if len(marks) != 1 and table.layout == "," and not is_doubtful:
            note = f"'{example[0]}' in {column.name} was read with a decimal point (data.decimal)"
            if note not in table.source.notes:
                table.source.notes.append(note)
            return "."
    if len(marks) == 1:
        return next(iter(marks))
    row = int(np.argmax(column.codes == index))
    raise table.error(
        row,
        f"'{example[0]}' in {column.name} could be {example[0].replace(example[1], '')} or a decimal "
        "fraction, and nothing in the file settles it. "
        "Name the decimal mark with data.decimal=point or data.decimal=comma.",
    )


def parse_numbers(
    table: Table,
    column: Column,
    decimal: str | None,
    missing: Sequence[str] = (),
    *,
    are_counts: bool = False,
) -> tuple[Array, Array]:
    """Per row the value, and 1 where the text is neither a number nor a mark for a missing one."""
    blanks = _MISSING | set(map(folded, missing))
    texts = [_plain(text) for text in column.texts]
    mark = (
        {"point": ".", "comma": ","}[decimal]
        if decimal
        else _decimal_mark(table, column, texts, are_counts=are_counts)
    )
    is_number, thousands = _FORMS[mark].fullmatch, "," if mark == "." else "."

    def value(text: str) -> float:
        """NaN for a missing value, and infinity for one that cannot be read."""
        if missing and folded(text) in blanks:
            return np.nan
        if _WORKBOOK_NUMBER.fullmatch(text):
            return float(text)
        if is_number(text):
            return float(text.replace(thousands, "").replace(",", "."))
        return np.nan if text.lower() in blanks else np.inf

    values = np.fromiter(map(value, texts), float, len(texts))[column.codes]
    return np.where(np.isinf(values), np.nan, values), np.isinf(values).astype(float)
