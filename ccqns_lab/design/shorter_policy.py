"""Shorter trains in place of those that have decayed too far."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ccqns_lab.control.requests import Request
from ccqns_lab.control.spin_lock import spin_lock_sequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.design.policy import Budget
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.search import Findings
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.likelihoods.trains import LOST
from ccqns_lab.results.verdict import Plan

_TOO_NOISY_TO_TELL = 0.4
_AIMED_DECAY = 1.5


class ShorterPolicy:
    """A lost train says little and may refute a model that is right, so this comes before any verdict."""

    def plan(self, found: Findings, budget: Budget) -> Plan:
        if (part := found.suspected.part(TomographyLikelihood)) is None:
            return Plan()
        if not (shorter := _shorter_trains(part[0], found.suspected, part[2], budget.limits)):
            return Plan()
        warning = (
            f"{len(shorter)} sequence(s) decay too far to measure, and need shorter ones in their place."
        )
        return Plan(budget.granted(shorter), True, (warning,), may_cure=True)


def _shorter_trains(
    data: TomographyLikelihood, fit: Fit, readout: Floats, limits: DriveLimits
) -> list[Request]:
    """One for each lost train that has no live or shorter one at its frequency."""
    trains, (contrast, offset) = data.response.trains, readout[:2]
    signal = np.abs(data.mean - offset)[:-1].max(axis=1, where=data.measured[:-1], initial=0)
    noise = 3 * np.sqrt(data.variance[:-1].min(axis=1))
    lost = (signal < LOST * contrast + noise) & (noise < _TOO_NOISY_TO_TELL * contrast)
    lost |= data.truncation > LOST
    peaks = np.array([train.weight_quantile(0.5) for train in trains])
    durations = np.array([train.sequence.duration for train in trains])
    decays = data.response.decays(fit.noise)
    requests = []
    for index in np.flatnonzero(lost):
        sequence = trains[index].sequence
        near = np.abs(peaks - peaks[index]) < np.pi / np.minimum(durations, sequence.duration)
        if sequence.purpose.is_holdout or (near & (~lost | (durations < sequence.duration))).any():
            continue
        share = min(_AIMED_DECAY / decays[index], 1 / 3)
        with suppress(InputError):
            shorter = replace(sequence, repetitions=max(round(share * sequence.repetitions), 1))
            if sequence.repetitions == 1 or not (sequence.drives_y_only or fit.noise.channels[1:]):
                shorter = spin_lock_sequence(sequence.name, peaks[index], share * sequence.duration, limits)
            requests.append(Request(shorter, data.usual_shots, role="shorter"))
    return requests
