"""Shorter trains in place of those that have decayed out of the measurable range."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ccqns_lab.analysis.naming import is_holdout
from ccqns_lab.analysis.result import Request
from ccqns_lab.continuous.data import TomographyData
from ccqns_lab.control.limits import DriveLimits
from ccqns_lab.design.tone import tone_sequence
from ccqns_lab.errors import InputError
from ccqns_lab.fitting.solver import Fit

# A train is lost once no setting is left with this much signal.
_FAINT, _TOO_NOISY_TO_TELL = 0.1, 0.4
_AIMED_DECAY = 1.5


def shorter_trains(data: TomographyData, fit: Fit, limits: DriveLimits) -> list[Request]:
    """One for each lost train that has no live or shorter one at its frequency."""
    trains, (contrast, offset) = data.response.trains, fit.values[3:5]
    signal = np.abs(data.mean - offset)[:-1].max(axis=1, where=data.measured[:-1], initial=0)
    noise = 3 * np.sqrt(data.variance[:-1].min(axis=1))
    lost = (signal < _FAINT * contrast + noise) & (noise < _TOO_NOISY_TO_TELL * contrast)
    peaks = np.array([train.weight_quantile(0.5) for train in trains])
    durations = np.array([train.sequence.duration for train in trains])
    decays = data.response.decays(fit.spectrum)
    requests = []
    for index in np.flatnonzero(lost):
        sequence = trains[index].sequence
        near = np.abs(peaks - peaks[index]) < np.pi / np.minimum(durations, sequence.duration)
        if is_holdout(sequence.name) or (near & (~lost | (durations < sequence.duration))).any():
            continue
        share = min(_AIMED_DECAY / decays[index], 1 / 3)
        with suppress(InputError):
            shorter = replace(sequence, repetitions=max(round(share * sequence.repetitions), 1))
            if sequence.repetitions == 1 or not sequence.drives_y_only:
                shorter = tone_sequence(sequence.name, peaks[index], share * sequence.duration, limits)
            requests.append(Request(shorter, data.usual_shots))
    return requests
