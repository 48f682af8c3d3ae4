"""Spin locks between the filters, where amplitude variation hides the rotations that would betray a line."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ccqns_lab.control.requests import Request
from ccqns_lab.control.spin_lock import spin_lock_sequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.design.policy import Budget
from ccqns_lab.fitting.search import Findings
from ccqns_lab.likelihoods.effects import Effect
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.results.verdict import Plan

# A sinc² filter's first side lobe, at 5% of its peak, ends 2·2π/T away. So far it counts as seeing.
_REACH = 2.0
# The cycles of the gap's own frequency that a spin lock lasts. It then has a fifth of its peak at the edges.
_CYCLES = 1.3


@dataclass(frozen=True)
class GapPolicy:
    """`flagged` is an interval in rad/s where Kramers–Kronig fails for no known cause."""

    flagged: tuple[float, float] | None = None

    def plan(self, found: Findings, budget: Budget) -> Plan:
        if (part := found.suspected.part(TomographyLikelihood)) is None:
            return Plan()
        if not (Effect.AMPLITUDE_VARIATION in (data := part.data).effects or self.flagged):
            return Plan()
        filters = sorted(
            (train.weight_quantile(0.5), _REACH * 2 * np.pi / train.sequence.duration)
            for train in data.response.trains
            if not train.sequence.purpose.is_holdout
        )
        gaps = [self.flagged] if self.flagged else pairwise(peak for peak, _ in filters)
        requests = []
        for low, high in gaps:
            middle = (low + high) / 2
            if all(abs(middle - peak) > reach for peak, reach in filters):
                with suppress(InputError):
                    lock = spin_lock_sequence(
                        "gap", middle, _CYCLES * 2 * np.pi / (high - low), budget.limits
                    )
                    requests.append(Request(lock, data.usual_shots, role="gap"))
        cause = "Kramers–Kronig fails there" if self.flagged else "the drive's amplitude varies"
        warning = f"A line could hide in {len(requests)} gap(s) between the filters, as {cause}."
        return Plan(budget.granted(requests), True, (warning,)) if requests else Plan()
