"""Tables and text for LaTeX, which need no package and run no command that a user's text holds."""

import re
import unicodedata
from collections.abc import Sequence

_ROWS_PER_PAGE = 40
_SPECIAL = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{
        character: f"{{{character}}}" for character in "[]*"
    },  # After a line break, they would be its options.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "ß": r"\ss{}",
}
_ACCENTS = {
    "\u0300": "`",
    "\u0301": "'",
    "\u0302": "^",
    "\u0303": "~",
    "\u0308": '"',
    "\u030c": "v",
    "\u0327": "c",
}
_NUMBER = r"(-?\d+(?:\.\d+)?)(?:e([-+]\d+))?"


def escaped(text: str) -> str:
    return "".join(map(_character, " ".join(unicodedata.normalize("NFC", text).split())))


def _character(character: str) -> str:
    if character in _SPECIAL or (character.isascii() and character.isprintable()):
        return _SPECIAL.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha():
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}" if marks and marks[0] in _ACCENTS else letter
    return f"(U+{ord(character):04X})"  # pdflatex has no glyph for it.


def _cell(text: str) -> str:
    """Numbers, alone or with an error in brackets, are set as mathematics."""
    if not re.fullmatch(rf"{_NUMBER}( \({_NUMBER}\))?", text):
        return escaped(text)
    return re.sub(_NUMBER, lambda m: rf"${m[1]}{{\times}}10^{{{int(m[2])}}}$" if m[2] else f"${m[1]}$", text)


def tabulars(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int) -> str:
    """One tabular for each page's worth of rows. The first columns hold text, and the others numbers."""
    alignment = "l" * text_columns + "r" * (len(header) - text_columns)

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(_cell, cells)) + r" \\"

    parts = []
    for first in range(0, len(rows), _ROWS_PER_PAGE):
        body = map(line, rows[first : first + _ROWS_PER_PAGE])
        parts += [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", line(header), r"\hline", *body]
        parts += [r"\hline", r"\end{tabular}", ""]
    return "\n".join(parts)
