"""What a search has spent, and the record of what it tried."""

import logging
import time
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

LOG = logging.getLogger("ccqns_lab.search")


class Step(NamedTuple):
    """`gain` is in log evidence. That of a move which was not fitted is the one expected."""

    move: str
    gain: float
    outcome: Literal["accepted", "rejected", "skipped", "untried"]


@dataclass(eq=False)
class Work:
    """Both numbers count evaluations of the likelihood, each by its `cost`."""

    limit: float = float("inf")
    spent: float = 0.0
    trace: list[Step] = field(default_factory=list)
    _began: float = field(default_factory=time.monotonic)

    def note(self, step: Step) -> None:
        self.trace.append(step)
        LOG.log(
            logging.DEBUG if step.outcome == "skipped" else logging.INFO,
            "%s: %s, with a gain of %+.1f in log evidence, after %.0f of %.0f evaluations",
            *(step.move, step.outcome, step.gain, self.spent, self.limit),
            extra={"seconds": time.monotonic() - self._began},
        )

    def last_gain(self, move: str) -> float:
        return next(step.gain for step in reversed(self.trace) if step.move == move)

    @property
    def untried(self) -> list[str]:
        """The moves that the limit left no room for."""
        return list(dict.fromkeys(step.move for step in self.trace if step.outcome == "untried"))
