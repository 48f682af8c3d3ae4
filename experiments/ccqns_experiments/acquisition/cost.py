"""Qubit time: what a shot takes, what a run has spent, and what it may spend."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError

if TYPE_CHECKING:
    from ccqns_experiments.acquisition.journal import Journal

ASKS_ABOVE = 600.0
"""A backend that may charge gets no more seconds than this unasked. It is a month of IBM's free plan."""
# A forecast is good to about a fifth, so one that grows by less is not asked about again.
_AGREED_MARGIN = 1.2


@dataclass(frozen=True)
class ShotTiming:
    """What a backend takes beside the trains themselves, in seconds.

    Attributes:
        rep_delay: The wait between two shots.
        edges: At most what a shot adds to its train: the gates around it, the readout and the reset.
        loading: What each job is charged before its first shot.
    """

    rep_delay: float = 0.0
    edges: float = 0.0
    loading: float = 0.0

    def of_shot(self, sequence: PulseSequence | None) -> float:
        return self.rep_delay + self.edges + (sequence.duration if sequence else 0.0)


class Cost(NamedTuple):
    """In seconds: the shots with the waits between them, and the loading of their jobs."""

    playing: float = 0.0
    loading: float = 0.0

    @property
    def total(self) -> float:
        return self.playing + self.loading

    @classmethod
    def sum(cls, costs: Iterable[Cost]) -> Cost:
        return cls(*map(sum, zip(*costs, strict=True)))


class Allowance:
    """The qubit time of one run, which all its qubits share.

    A job is charged before it starts, so one that is lost with its process still counts.

    Args:
        cap: In seconds, over all sessions of the run.
        ask: For a backend that may charge. It is given the seconds of the whole run, and raises to decline.
        may_scale: Whether a first round that passes the cap gets fewer shots. If not, it is refused.

    Attributes:
        reserved: Seconds that trains must leave for timed shots.
        is_exhausted: Whether the cap has kept something that was planned from being measured.
    """

    def __init__(
        self, cap: float | None = None, ask: Callable[[float], None] | None = None, *, may_scale: bool = True
    ) -> None:
        if cap is not None and not (isinstance(cap, int | float) and 0 < cap < math.inf):
            raise InputError(f"max_seconds must be positive and finite, but is {cap!r}.")
        self.cap, self.may_scale, self._ask, self._agreed = cap, may_scale, ask, ASKS_ABOVE
        self.spent, self.reserved, self.is_exhausted = Cost(), 0.0, False

    @property
    def left(self) -> float:
        return math.inf if self.cap is None else max(self.cap - self.spent.total, 0.0)

    @property
    def left_for_trains(self) -> float:
        return max(self.left - self.reserved, 0.0)

    def charge(self, cost: Cost, journals: Iterable[Journal]) -> None:
        """A negative cost gives back what was not used."""
        self.spent = Cost.sum((self.spent, cost))
        for journal in journals:
            journal.set_spent(self.spent)

    def require_consent(self, coming: float) -> None:
        """To so many more seconds. Whoever sets a cap has agreed to it."""
        total = self.spent.total + coming
        if self._ask and self.cap is None and coming and total > self._agreed:
            self._ask(total)
            self._agreed = _AGREED_MARGIN * total


def in_seconds(seconds: float, *, at_least: bool = False) -> str:
    """To three digits, with the minutes, hours or days beside a long time. `at_least` rounds up."""
    step = 10.0 ** min(math.floor(math.log10(seconds)) - 2, 0) if seconds > 0 else 1.0
    seconds = step * (math.ceil(seconds / step) if at_least else round(seconds / step))
    text = f"{seconds:,.0f} s" if seconds >= 100 else f"{seconds:.3g} s"
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 3 * size:
            return f"{text} ({seconds / size:,.{int(seconds < 10 * size)}f} {unit})"
    return text
