"""What a sequence is for. Its name records that, so that a run's tables hold the loop's state."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Literal, NamedTuple

KINDS = ("turns", "ramsey", "t1", "ground", "echo", "cpmg", "scan", "lock", "triple", "wide", "xy")
"""Of the trains of `auto`."""

_NAME = re.compile(
    rf"next(?P<adaptive>\d{{1,6}})_\d+|axes(?P<axes>\d{{1,6}})_\w+|auto(?P<auto>\d{{1,6}})_\d+_({'|'.join(KINDS)})"
)


class Purpose(NamedTuple):
    """The only place where names are read and made.

    Attributes:
        role: `axes` if a loop added it to tell the channels apart, and `adaptive` for any other addition.
        round: The adaptive round that asked for the sequence, or 0.
        kind: One of the `KINDS` for a train of `auto`, and None for any other.
    """

    role: Literal["base", "holdout", "adaptive", "auto", "axes"] = "base"
    round: int = 0
    kind: str | None = None

    @property
    def is_holdout(self) -> bool:
        return self.role == "holdout"

    def name(self, label: int | str) -> str:
        """A name that records it. The label is the sequence's number in its round, or for `axes` any word."""
        if self.role in ("base", "holdout"):
            return f"{'holdout' * self.is_holdout}{label}"
        prefix = "next" if self.role == "adaptive" else self.role
        return f"{prefix}{self.round}_{label}" + (f"_{self.kind}" if self.kind else "")


@lru_cache(maxsize=4096)
def purpose_of(name: str) -> Purpose:
    if match := _NAME.fullmatch(name):
        return next(
            Purpose(role, int(match[role]), match[4]) for role in ("adaptive", "axes", "auto") if match[role]
        )
    return Purpose("holdout" if name.startswith("holdout") else "base")
