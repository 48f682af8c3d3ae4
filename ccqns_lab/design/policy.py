"""A policy turns a fit and a budget into the next requests. Any object with a `plan` method is one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from ccqns_lab.control.purpose import Purpose
from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.control.spin_lock import limits_of
from ccqns_lab.core.errors import InputError, require_whole
from ccqns_lab.core.options import AnalysisOptions, DriveLimits
from ccqns_lab.fitting.search import Findings
from ccqns_lab.results.result import Result
from ccqns_lab.results.verdict import Plan


@dataclass(frozen=True)
class Budget:
    """What the next round may ask for, and what it should reach.

    Attributes:
        round: The number of that round.
        spent: The sequences that earlier rounds added.
        left: How many more may be added.
    """

    round: int
    spent: int
    left: int
    limits: DriveLimits
    precision: float

    @classmethod
    def after(cls, sequences: Sequence[PulseSequence], options: AnalysisOptions) -> Budget:
        spent = sum(sequence.purpose.role == "adaptive" for sequence in sequences)
        last = max((sequence.purpose.round for sequence in sequences), default=0)
        limits = options.limits or limits_of(sequences)
        return cls(last + 1, spent, max(options.budget - spent, 0), limits, options.precision)

    def granted(self, requests: Sequence[Request]) -> tuple[Request, ...]:
        """As many of the requests as are left, in this round and under names that record it."""
        return tuple(
            replace(
                request,
                sequence=replace(request.sequence, name=Purpose("adaptive", self.round).name(index + 1)),
                round=self.round,
            )
            for index, request in enumerate(requests[: self.left])
        )


class Policy(Protocol):
    def plan(self, found: Findings, budget: Budget) -> Plan: ...


@dataclass(frozen=True)
class UserPolicy:
    """A user's function, from the result so far to the shots for each setting of each sequence to measure."""

    function: Callable[[Result], Mapping[PulseSequence, int] | None]
    result: Result

    def plan(self, found: Findings, budget: Budget) -> Plan:
        wanted = self.function(self.result) or {}
        if not (isinstance(wanted, Mapping) and all(isinstance(key, PulseSequence) for key in wanted)):
            raise InputError(
                "A policy must return a dict from each PulseSequence to its shots, but returned "
                f"{wanted!r:.80}."
            )
        requests = [
            Request(sequence, require_whole("A policy's shots", shots, 1), role="adaptive")
            for sequence, shots in wanted.items()
        ]
        return Plan(budget.granted(requests), bool(requests))


def first_unfinished(policies: Iterable[Policy | Plan], found: Findings, budget: Budget) -> Plan:
    """The plan of the first policy that wants more, with the warnings of those before it."""
    warnings: tuple[str, ...] = ()
    for policy in policies:
        plan = policy if isinstance(policy, Plan) else policy.plan(found, budget)
        warnings += plan.warnings
        if plan.unfinished:
            return replace(plan, warnings=warnings)
    return Plan(warnings=warnings)
