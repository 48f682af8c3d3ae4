"""Longer trains or more shots, for a qubit that shows its slow noise, but hardly decays."""

from dataclasses import replace

import numpy as np

from ccqns_lab.control.requests import Request
from ccqns_lab.core import caps
from ccqns_lab.design.policy import Budget
from ccqns_lab.fitting.search import Findings
from ccqns_lab.forward.slow_noise import affordable_duration
from ccqns_lab.likelihoods.effects import Effect
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.results.verdict import Plan

BLIND = 0.05
"""The policy is for a spectrum of which less than this share is resolved."""

_FACTOR, _MORE_SHOTS, _MOST_TRAINS = 3, 16, 6
# Below this exponent a train stays short of 1/e, even when it is longer by the factor.
_SLIGHT_DECAY = 0.3
# A filter that peaks below this many radians a train would lose its signal to the slow noise.
_DECOUPLED = 20.0


class LongerPolicy:
    """It asks only once."""

    def plan(self, found: Findings, budget: Budget) -> Plan:
        fit = found.suspected
        if (part := fit.part(TomographyLikelihood)) is None or Effect.QUASI_STATIC not in (
            data := part.data
        ).effects:
            return Plan()
        cycles = [(sequence.cycle, sequence.pulses) for sequence in data.sequences]
        slight = [
            train.sequence
            for train, decay in zip(data.response.trains, data.response.decays(fit.noise), strict=True)
            if decay < _SLIGHT_DECAY
            and train.weight_quantile(0.5) * train.sequence.duration > _DECOUPLED
            and not train.sequence.purpose.is_holdout
            and _FACTOR * train.sequence.repetitions <= caps.REPETITIONS
        ]
        if not slight or any(cycles.count((each.cycle, each.pulses)) > 1 for each in slight):
            return Plan()
        room = affordable_duration(fit.noise) / max(each.duration for each in slight)
        factor = int(np.clip(room, 1, _FACTOR))
        shots = min(_MORE_SHOTS // factor * data.usual_shots, caps.SHOTS)
        requests = [
            Request(replace(each, repetitions=factor * each.repetitions), shots, role="longer")
            for each in slight[:_MOST_TRAINS]
        ]
        return Plan(
            budget.granted(requests), True, (f"{len(slight)} sequence(s) decay too little to measure.",)
        )
