"""Names of the sequences that the loop adds.

A name records a sequence's role and round, so the two files of a run hold the loop's whole state.
"""

import re
from collections.abc import Iterable

_EXTRA = re.compile(r"next(\d{1,6})_\d+")
_HOLDOUT = "holdout"


def round_of(name: str) -> int:
    """The adaptive round that asked for this sequence, or 0 for any other."""
    match = _EXTRA.fullmatch(name)
    return int(match[1]) if match else 0


def next_names(taken: Iterable[str], count: int) -> list[str]:
    """Names for the next round, none of which is taken."""
    coming = max(map(round_of, taken), default=0) + 1
    return [f"next{coming}_{index + 1}" for index in range(count)]


def holdout_name(index: int) -> str:
    return f"{_HOLDOUT}{index + 1}"


def is_holdout(name: str) -> bool:
    return name.startswith(_HOLDOUT)
