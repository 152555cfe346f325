"""What a preset says about its study, under the key `about`."""

from dataclasses import dataclass, field
from typing import Any

from episweep._validation import STRICT_KEYS


@dataclass
class Published:
    """A figure of the source, shown beside our estimate of `quantity` in the cells that match `where`."""

    __pydantic_config__ = STRICT_KEYS
    quantity: str
    value: float | None = None  # None where the source gives no figure.
    where: dict[str, Any] = field(default_factory=dict)  # Settings by their dotted keys.
    note: str = ""


@dataclass
class About:
    __pydantic_config__ = STRICT_KEYS
    question: str = ""
    source: str = ""
    finding: str = ""
    published: list[Published] = field(default_factory=list)
