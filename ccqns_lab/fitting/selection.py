"""Model selection: moves propose other models, and the evidence decides, within a limit on the work."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias
from weakref import WeakSet

from numpy import inf

from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.work import Step


@dataclass(frozen=True)
class Proposal:
    """Another model, which `trial` fits.

    Attributes:
        name: For the trace and for messages, such as "add a line near 50 Hz".
        gain: The most log evidence that it is expected to gain.
        least_gain: What it must gain to be accepted. A simpler model may lose some.
        cost: About how many evaluations its trial takes. One of 0 is tried even past the limit.
    """

    name: str
    trial: Callable[[], Fit]
    gain: float = inf
    least_gain: float = 0.0
    cost: float = 10.0

    def tried(self, fit: Fit, to_beat: float = -inf) -> Fit | None:
        """Its fit, if it is promising and the limit allows it. The trace records either."""
        work, least = fit.work, max(self.least_gain, to_beat)
        if self.gain < least:
            work.note(Step(self.name, self.gain, "skipped"))
        elif self.cost and work.spent + self.cost * fit.likelihood.cost > work.limit:
            work.note(Step(self.name, self.gain, "untried"))
        elif (trial := self.trial()) is not fit:
            gain = trial.evidence - fit.evidence
            work.note(Step(self.name, gain, "accepted" if gain > least else "rejected"))
            return trial
        return None


@dataclass(frozen=True, eq=False)
class Move:
    """One kind of change. Of all that it proposes for a fit, the best is taken.

    Attributes:
        repeats: Whether it is made again for as long as it helps.
        suffices: Whether a fit is so good that no further proposal is worth its cost.
        then: From the fits before and after an accepted proposal, the one to go on with.
    """

    propose: Callable[[Fit], Iterable[Proposal]]
    repeats: bool = False
    suffices: Callable[[Fit], bool] = lambda fit: False
    then: Callable[[Fit, Fit], Fit] = lambda before, after: after
    _failed_on: WeakSet[Fit] = field(default_factory=WeakSet)

    def made(self, fit: Fit) -> Fit:
        """The fit itself, if no proposal is accepted."""
        best, best_gain = fit, -inf
        for proposal in () if fit in self._failed_on or self.suffices(fit) else self.propose(fit):
            trial = proposal.tried(fit, best_gain)
            if trial and (gain := trial.evidence - fit.evidence) > max(proposal.least_gain, best_gain):
                best, best_gain = trial, gain
                if self.suffices(best):
                    break
        if best is fit:
            self._failed_on.add(fit)
            return fit
        return self.then(fit, best)


Moves: TypeAlias = Iterable["Move | Callable[[Fit], Moves]"]
"""Moves in their order. A function stands for the moves that it gives for the fit reached by then."""


def improved(fit: Fit, moves: Moves) -> Fit:
    for move in moves:
        if not isinstance(move, Move):
            fit = improved(fit, move(fit))
            continue
        while (better := move.made(fit)) is not fit:
            fit = better
            if not move.repeats:
                break
    return fit


@dataclass(frozen=True, eq=False)
class Selection:
    fit: Fit

    @property
    def trace(self) -> Sequence[Step]:
        return self.fit.work.trace

    @property
    def exhausted(self) -> bool:
        """Whether the limit left any proposal untried."""
        return bool(self.fit.work.untried)


def select(starts: Sequence[Fit], moves: Moves, *, max_evaluations: float) -> Selection:
    """Improve the best of the starts, which share one `Work`. What they took counts towards the limit."""
    best = max(starts, key=lambda start: start.evidence)
    best.work.limit = max_evaluations
    return Selection(improved(best, moves))
