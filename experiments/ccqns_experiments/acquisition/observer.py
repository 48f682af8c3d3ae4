"""How a run tells of its progress."""

from collections.abc import Sequence
from dataclasses import dataclass

from ccqns_experiments.acquisition.cost import Cost, in_seconds
from ccqns_lab.design.timed_shots import TimedBlock
from ccqns_lab.results.result import Result


@dataclass(frozen=True)
class Forecast:
    """The qubit time that a run still needs.

    Attributes:
        shots: Those of the round at hand that are still to be measured.
        now: Their cost.
        later: That of the rounds of `auto` that will follow, and of timed shots.
        spent: What the run has taken so far.
        is_lower_bound: Whether `later` lacks the trains' lengths, as nothing is known of the qubit yet.
        may_add: How many more sequences the analysis of a fixed protocol may ask for.
        may_take: Their seconds, if they are like those of the round at hand.
        remarks: Whole sentences on what was assumed or changed.
    """

    shots: int
    now: Cost
    later: Cost
    spent: Cost
    cap: float | None
    is_lower_bound: bool = False
    may_add: int = 0
    remarks: tuple[str, ...] = ()
    may_take: float = 0.0

    @property
    def coming(self) -> Cost:
        return Cost.sum((self.now, self.later))

    def __str__(self) -> str:
        playing, loading = self.coming
        more = " more" * bool(self.spent.total)
        parts = [
            f"Qubit time: {'at least' if self.is_lower_bound else 'about'} {in_seconds(playing)}{more}, "
            "with the waits between shots."
        ]
        parts += [f"Loading the jobs adds about {in_seconds(loading)}."] * bool(loading)
        parts += [f"So far the run has taken {in_seconds(self.spent.total)}."] * bool(more)
        if self.may_add:
            more = f", which would take about {in_seconds(self.may_take)}" * bool(self.may_take)
            parts.append(f"The analysis may then ask for up to {self.may_add} more sequences{more}.")
        parts += [f"The cap is {in_seconds(self.cap)} in all."] if self.cap else []
        return " ".join((*parts, *self.remarks))


class Observer:
    """Is told how a run proceeds. Rounds count from 0."""

    def announced(self, forecast: Forecast) -> None:
        """No shot has been taken yet in this session. The forecast is of all the run's qubits."""

    def planned(self, round_number: int, forecast: Forecast) -> None:
        """The round is about to be measured, or to be completed."""

    def waiting(self, message: str) -> None:
        """A job has been submitted, has changed its status, or is still waited for."""

    def recorded(self, done: int, blocks: Sequence[TimedBlock]) -> None:
        """`done` of these blocks of timed shots are stored."""

    def measured(self, round_number: int, done: int, total: int) -> None:
        """`done` of the round's `total` jobs are stored."""

    def analysed(self, round_number: int, result: Result) -> None:
        """The round has been analysed."""
