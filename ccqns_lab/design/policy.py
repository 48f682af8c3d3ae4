"""A policy turns a fit and a budget into the next requests. Any object with a `plan` method is one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from ccqns_lab.control.requests import Request, adaptive_name, is_of_axes, round_of
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.control.spin_lock import limits_of
from ccqns_lab.core.options import AnalysisOptions, DriveLimits
from ccqns_lab.fitting.search import Search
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
        rounds = [round_of(each.name) for each in sequences]
        spent, limits = (
            sum(each > 0 for each in rounds) - sum(is_of_axes(each.name) for each in sequences),
            options.limits or limits_of(sequences),
        )
        return cls(
            max(rounds, default=0) + 1, spent, max(options.budget - spent, 0), limits, options.precision
        )

    def granted(self, requests: Sequence[Request]) -> tuple[Request, ...]:
        """As many of the requests as are left, in this round and under names that record it."""
        return tuple(
            replace(
                each, sequence=replace(each.sequence, name=adaptive_name(self.round, index)), round=self.round
            )
            for index, each in enumerate(requests[: self.left])
        )


class Policy(Protocol):
    def plan(self, found: Search, budget: Budget) -> Plan: ...


def first_unfinished(policies: Iterable[Policy], found: Search, budget: Budget) -> Plan:
    """The plan of the first policy that wants more, with the warnings of those before it."""
    warnings: tuple[str, ...] = ()
    for policy in policies:
        plan = policy.plan(found, budget)
        warnings += plan.warnings
        if plan.unfinished:
            return replace(plan, warnings=warnings)
    return Plan(warnings=warnings)
