"""The design and the policy of the target `cross`.

Spin locks at one rate Ω on both qubits read the whole spectral matrix at Ω. In the plane across the drive,
Re S₀₁ builds up ⟨xx⟩ + ⟨zz⟩, and Im S₀₁ builds up ⟨xz⟩ − ⟨zx⟩.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ccqns_lab.control.pairs import PairSequence, on_both, single_trains
from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.control.spin_lock import spin_lock_pulses, spin_lock_sequence
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import REFERENCE, Measurements
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.core.pairs import PAIR_REFERENCES, PAIR_SETTINGS, PairCount
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.core.records import Spectrum
from ccqns_lab.design.appraisal import leakage
from ccqns_lab.design.holdouts import holdout_sequences
from ccqns_lab.design.policy import Budget
from ccqns_lab.design.result import Design
from ccqns_lab.fitting.fit import Fit, Hypothesis
from ccqns_lab.fitting.guesses.guess import Guess, PowerLaw
from ccqns_lab.fitting.search import Findings
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.fitting.solver import Laplace
from ccqns_lab.likelihoods.pairs import PairLikelihood
from ccqns_lab.likelihoods.trains import LOST
from ccqns_lab.results.verdict import Plan
from ccqns_lab.spectra.background import Spline
from ccqns_lab.spectra.pair import BOTH, QUBITS, SharedBackground, correlated, matrix_at

_NOMINAL_COHERENCE = 0.7
# Correlations decay with the sum of both qubits' exponents. These are one qubit's aim and useful range.
_AIMED_DECAY, _MOST_DECAY, _LEAST_DECAY = 0.8, 2.5, 0.15
_MOST_LONGER = 8
_SEQUENCES_PER_LINE, _OFFSETS = 4, (-0.3, 0.3)
# A spin lock on a line lasts for at most this many of the line's coherence times.
_LONGEST_COHERENCE, _RESOLVABLE, _MOST_SHOTS = 2.5, 0.4, 8


@serial_algebra
def design_cross(
    harmonics: int, *, cycle: float, repetitions: int, limits: DriveLimits, shots: int, **_: Any
) -> Design:
    """A long and a short spin lock on each harmonic, and a short one between each two.

    Two lengths suit a wider range of noise, and tell the decay from the readout's contrast and ZZ from its
    aliases. The locks between the harmonics show lines there, and tell a delay from one a cycle longer.
    """
    if harmonics < 2:
        raise InputError(f"A design for a pair needs at least 2 harmonics, but has {harmonics}.")
    short = max(round(0.3 * repetitions), 1)
    sequences = []
    for half in range(2 * harmonics - 1):
        pulses, (harmonic, between) = (
            spin_lock_pulses(half / 2, cycle, limits) if half else (),
            divmod(half, 2),
        )
        lengths = {"_half": short + short % 2} if between else {"": repetitions, "_short": short}
        for count, suffix in {count: suffix for suffix, count in reversed(lengths.items())}.items():
            sequences.append(on_both(PulseSequence(f"h{harmonic}{suffix}", cycle, count, pulses)))
    expected = _rehearsal(sequences, np.arange(harmonics) * 2 * np.pi / cycle, shots)
    own, real, imaginary = (np.linalg.norm(each.stderr) for each in expected)
    trains = single_trains(sequences)
    return Design(
        target="cross",
        sequences=tuple(sequences),
        figures={
            "peak_rabi_mhz": max(train.peak_rabi() for train in trains) / 2e6 / np.pi,
            "most_pulses": float(max(len(train.pulses) for train in trains)),
            "settings": float(len(PAIR_SETTINGS)),
            "error_re_s_plus": float(own / np.linalg.norm(expected[0].value)),
            "error_s_01": float(np.hypot(real, imaginary) / np.linalg.norm(expected[1].value)),
        },
        matrices=(),
        leakage=np.array([leakage(_over_two_cycles(train), 2 * harmonics - 1) for train in trains[::2]]),
        expected=expected,
    )


def _over_two_cycles(train: PulseSequence) -> PulseSequence:
    """A lock between two harmonics repeats only then."""
    later = (replace(pulse, start=pulse.start + train.cycle) for pulse in train.pulses)
    return PulseSequence(train.name, 2 * train.cycle, 1, (*train.pulses, *later))


def _rehearsal(sequences: Sequence[PairSequence], omega: Floats, shots: int) -> tuple[Spectrum, ...]:
    """The errors on a Lorentzian that is 1/(the longest train) high, and halves at a quarter of the band."""
    names = {REFERENCE: PAIR_REFERENCES} | dict.fromkeys(
        (sequence.name for sequence in sequences), PAIR_SETTINGS
    )
    rows = (
        PairCount(name, *setting, shots, 0, 0, 0) for name, settings in names.items() for setting in settings
    )
    data = PairLikelihood(sequences, Measurements(rows))
    spline, level = Spline.covering(data.bins), data.bins.resolution / (2 * np.pi)
    flat, nuisance = dict.fromkeys(QUBITS, PowerLaw(level, data.bins.top / 3)), data.usual_nuisance
    noise = correlated(Guess(data, nuisance, {}, flat).noise(spline, (*QUBITS, BOTH)))
    noise = noise.with_statics(
        **dict.fromkeys(noise.all(SharedBackground)[0].nodes("re"), _NOMINAL_COHERENCE)
    )
    nodes = np.log(level / (1 + (4 * spline.omega / (omega[-1] + omega[1])) ** 2))
    noise = noise.with_values(noise.background_slice(0), nodes).with_values(noise.background_slice(1), nodes)
    guess = Hypothesis(data.reweighted(noise, nuisance), noise, nuisance, {})
    linear = guess.evaluate(guess.values)
    laplace = Laplace(guess.values, replace(linear, residual=0 * linear.residual), tuple(guess.blocks()))
    size = len(noise.values)
    covariance = (np.linalg.inv(laplace.hessian) * np.outer(laplace.free, laplace.free))[:size, :size]
    values, jacobian = matrix_at(noise, omega)
    errors = np.sqrt((jacobian @ covariance * jacobian).sum(axis=-1))
    parts = {"re_s_plus": 0, "re_s_01": 2, "im_s_01": 3}
    return tuple(Spectrum(name, "continuous", omega, values[k], errors[k]) for name, k in parts.items())


def pair_holdouts(sequences: Sequence[PulseSequence], limits: DriveLimits) -> list[PairSequence]:
    """Uneven trains of π pulses. On every second one, qubit 1 plays them backwards."""
    held = []
    for index, train in enumerate(holdout_sequences(single_trains(sequences), limits)):
        backwards = tuple(replace(pulse, start=train.cycle - pulse.end) for pulse in reversed(train.pulses))
        held.append(PairSequence.of(train, replace(train, pulses=backwards) if index % 2 else train))
    return held


class LengthPolicy:
    """Shorter trains where all have decayed too far, or longer ones if none decays."""

    def plan(self, found: Findings, budget: Budget) -> Plan:
        fit, data = found.suspected, cast(PairLikelihood, found.suspected.parts[0].data)
        decays, peaks = data.response.decays(fit.noise).max(axis=1), data.response.peaks.mean(axis=1)
        durations = np.array([sequence.duration for sequence in data.sequences])
        near = np.abs(peaks[:, None] - peaks) < np.pi / np.minimum(durations[:, None], durations)
        own = np.array([not sequence.purpose.is_holdout for sequence in data.sequences])
        lost = (decays > _MOST_DECAY) | (data.truncation > LOST)
        if (hopeless := own & lost & ~(near & (~lost | (durations < durations[:, None]))).any(axis=1)).any():
            requests = []
            for index in np.flatnonzero(hopeless):
                duration = durations[index] * min(_AIMED_DECAY / decays[index], 1 / 2)
                with suppress(InputError):
                    lock = _lock(peaks[index] * bool(data.sequences[index].pulses), duration, budget.limits)
                    requests.append(Request(lock, data.usual_shots, role="shorter"))
            warning = f"{hopeless.sum()} sequence(s) decay too far to measure, and need shorter ones."
            return Plan(budget.granted(requests), True, (warning,), may_cure=True)
        if decays.max() > _LEAST_DECAY or any(sequence.purpose.round for sequence in data.sequences):
            return Plan()
        factor = int(min(_AIMED_DECAY / decays.max(), _MOST_LONGER))
        longest = [sequence for sequence in data.sequences if sequence.duration > 0.9 * durations[own].max()]
        longer = (
            replace(each, repetitions=min(factor * each.repetitions, caps.REPETITIONS)) for each in longest
        )
        requests = [Request(each, data.usual_shots, role="longer") for each in longer]
        return Plan(
            budget.granted(requests), True, ("The trains hardly decay. Longer ones would show more.",)
        )


class PairLinePolicy:
    """Spin locks of both qubits on each line. Only a filter on a line tells whether it is shared."""

    def plan(self, found: Findings, budget: Budget) -> Plan:
        by_support = sorted(range(len(found.support)), key=lambda index: -found.support[index])
        requests, warnings = list[Request](), []
        for index in by_support:
            try:
                requests += _on_line(found.suspected, index, found.support[index], budget)
            except InputError as reason:
                hertz = found.suspected.noise.line(index)[0] / (2 * np.pi)
                warnings.append(f"The line at {hertz:.5g} Hz stays short of the precision asked. {reason}")
        return Plan(budget.granted(requests), bool(requests), tuple(warnings))


def _on_line(fit: Fit, index: int, support: float, budget: Budget) -> Iterator[Request]:
    data, noise, (center, fwhm, _) = fit.parts[0].data, fit.noise, fit.noise.line(index)
    if not fit.line(index).is_peak(data.bins.resolution):
        return
    gaps = np.abs(data.response.peaks - center).max(axis=1)
    extra = np.array([sequence.purpose.round > 0 for sequence in data.sequences])
    resampled = np.count_nonzero(extra & (gaps < fwhm + data.typical_resolution))
    errors = np.sqrt(np.diag(fit.posterior[1]))
    place, width, weight = errors[noise.line_slice(index)]
    shortfall = max(weight, width / 2 * (fwhm > _RESOLVABLE * data.bins.resolution)) / budget.precision
    covered = resampled or gaps.min() < max(fwhm, data.bins.resolution) / 2
    if support >= SEARCH.established and covered and shortfall <= 1:
        return
    if resampled >= _SEQUENCES_PER_LINE:
        if support >= SEARCH.established:
            raise InputError(f"It has had {resampled} spin locks.")
        return
    level = matrix_at(noise, np.array([center]))[0][:2].max()
    duration = min(
        _AIMED_DECAY / level, _LONGEST_COHERENCE * 2 * np.pi / fwhm, 8 * np.pi / data.bins.resolution
    )
    shots = data.usual_shots * int(np.clip(shortfall**2, 1, _MOST_SHOTS))
    for offset in _OFFSETS:
        omega = abs(center + offset * max(fwhm, 2 * place, np.pi / duration))
        yield Request(_lock(omega, duration, budget.limits), shots, role="line")


def _lock(omega: float, duration: float, limits: DriveLimits) -> PairSequence:
    return on_both(spin_lock_sequence("lock", omega, duration, limits))
