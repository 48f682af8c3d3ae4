"""What the first rounds of `auto` show without a fit: the readout, static errors and rough decay times."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.measurements import PREPARED_VECTORS, REFERENCE, Measurements, SettingGrid
from ccqns_lab.core.records import Estimate

_CLEAR = 3.0
# The largest error of a predicted phase, in radians. It spans four unclear readings, each √10 longer.
_MOST_BRIDGED = 300.0
_TRIAL_TIMES, _BEFORE_A_NODE, _FALLEN = 200, 0.4, 0.7
# Between the exponential of white noise and the Gaussian of slow noise.
_POWER = 1.5
# The grids on which the jitter is sought, and the share of the contrast to which its formula holds.
_LOSSES, _JITTERS, _ROUGHLY = np.linspace(0, 0.03, 31), np.linspace(0, 0.06, 121), 0.02


class Decay(NamedTuple):
    """`time` is to 1/e. It is None if that lies past the `longest` time that was tried."""

    time: float | None
    longest: float

    @property
    def time_or_longest(self) -> float:
        return self.time or self.longest


class Drive(NamedTuple):
    """The mean of the drive's relative error, and its rms from shot to shot, as far as they are known."""

    amplitude_error: Estimate | None
    rabi_jitter: Estimate | None

    @property
    def error(self) -> float:
        return self.amplitude_error.value if self.amplitude_error else 0.0

    @property
    def spread(self) -> float:
        return self.rabi_jitter.value if self.rabi_jitter else 0.0

    def estimates(self) -> Iterator[tuple[str, Estimate]]:
        return ((key, found) for key, found in self._asdict().items() if found)


class _Readings(NamedTuple):
    """In units of the contrast, from the shortest train to the longest."""

    sequences: list[PulseSequence]
    values: Complexes
    variances: Floats

    @property
    def times(self) -> Floats:
        return np.array([sequence.duration for sequence in self.sequences])


@dataclass(frozen=True)
class FirstLook:
    """A state reads offset ± contrast. The `detuning` is 2⟨B⟩ in rad/s.

    The `mean_detuning` is read before the Ramsey signal first falls, as a beat would reverse it later.
    `flipped` is the share of the ground state that one π pulse flips, and `rabi_jitter` the rms of the
    drive's relative error from shot to shot.
    """

    contrast: Estimate
    offset: float
    detuning: float
    mean_detuning: float
    amplitude_error: Estimate | None
    t1: Decay
    t2_star: Decay
    t2_echo: Decay
    flipped: Estimate | None = None
    rabi_jitter: Estimate | None = None

    @classmethod
    def at(cls, sequences: Sequence[PulseSequence], measurements: Measurements) -> FirstLook:
        contrast, offset = _readout(measurements.grid(REFERENCE))
        scale = max(contrast.value, contrast.stderr)

        def readings(
            kind: str, real: dict[tuple[int, int], float], imaginary: int | None = None
        ) -> _Readings:
            """`real` weighs settings by their place. The last one's state may be read across too."""
            found = []
            for sequence in sorted(sequences, key=lambda sequence: sequence.duration):
                if sequence.purpose.kind == kind:
                    grid, weights = measurements.grid(sequence.name), dict[tuple[int, int], complex](real)
                    if imaginary is not None:
                        weights[list(real)[-1][0], imaginary] = 1j
                    value = sum(weight * (grid.mean[cell] - offset) for cell, weight in weights.items())
                    variance = sum(abs(weight) ** 2 * grid.variance[cell] for cell, weight in weights.items())
                    if np.isfinite(variance):
                        found.append((sequence, value / scale, variance / scale**2))
            return _Readings(
                [each[0] for each in found], *(np.array([each[k] for each in found]) for k in (1, 2))
            )

        ramsey, echo = readings("ramsey", {(0, 0): 1}, 1), readings("echo", {(2, 1): 0.5, (3, 1): -0.5})
        turns, excited = readings("turns", {(4, 2): 1}, 0), readings("t1", {(5, 2): -1})
        counts = np.array([sequence.repetitions for sequence in turns.sequences])
        single = np.flatnonzero(counts == 1)
        flipped = _mean((1 - turns.values[single].real) / 2, turns.variances[single] / 8)
        turns = turns._replace(values=turns.values * (-1.0) ** counts)
        left = np.sqrt(np.maximum(np.abs(ramsey.values) ** 2 - ramsey.variances, 0))
        # The ground state may relax too, as an NV centre's does. A fall to 0 or to −1 is taken alike here.
        relaxed = (excited.values.real + 0.5) / 1.5
        detuning = _rate(ramsey.times, ramsey)
        early = int(np.argmax(np.append(left, 0) < _BEFORE_A_NODE))
        unturned = _rate(ramsey.times[:early], _Readings(*(each[:early] for each in ramsey)))  # type: ignore[arg-type]
        return cls(
            contrast,
            offset,
            detuning.value if detuning else 0.0,
            unturned.value if unturned else 0.0,
            _rate(np.pi * counts, turns),
            _decay(excited, relaxed),
            _decay(ramsey, left),
            _decay(echo, echo.values.real),
            flipped,
            _jitter(counts, turns),
        )

    def drive(self, by_detuning: Floats) -> Drive:
        """The drive's own errors, if the detunings of the shots turn the qubit too far by these shares."""
        error, jitter = self.amplitude_error, self.rabi_jitter
        if error:
            error = Estimate(
                error.value - by_detuning.mean(), float(np.hypot(error.stderr, by_detuning.std() / 2))
            )
        if jitter:
            own = np.sqrt(max(jitter.value**2 - by_detuning.var(), 0))
            jitter = Estimate(float(own), jitter.stderr) if own > 2 * by_detuning.std() else None
        return Drive(error, jitter)

    def estimates(self) -> Iterator[tuple[str, Estimate]]:
        if np.isfinite(stderr := self.contrast.stderr / np.sqrt(2)):
            yield "p1_given_0", Estimate((1 - self.contrast.value - self.offset) / 2, stderr)
            yield "p0_given_1", Estimate((1 - self.contrast.value + self.offset) / 2, stderr)
        yield from self.drive(np.zeros(1)).estimates()


def _mean(values: Floats, variances: Floats) -> Estimate | None:
    information = (1 / variances).sum()
    return (
        Estimate(float(values @ (1 / variances) / information), float(information**-0.5))
        if information
        else None
    )


def _jitter(counts: np.ndarray, turns: _Readings) -> Estimate | None:
    """N π pulses in a row leave exp(−Nε − (Nπσ)²/2) of the Bloch vector. σ is given if it is clear."""
    lengths = np.sqrt(np.maximum(np.abs(turns.values) ** 2 - turns.variances / 2, 0))
    left = np.exp(-_LOSSES[:, None, None] * counts - (np.pi * _JITTERS[:, None] * counts) ** 2 / 2)
    misses = ((left - lengths) ** 2 / (turns.variances / 2 + _ROUGHLY**2)).sum(axis=-1)
    odds = softmax(-misses / 2).sum(axis=0)
    found = Estimate(mean := float(odds @ _JITTERS), float(np.sqrt(odds @ (_JITTERS - mean) ** 2)))
    return found if misses[:, 0].min() - misses.min() > _CLEAR**2 else None


def _readout(reference: SettingGrid) -> tuple[Estimate, float]:
    pairs = [(2 * axis, axis) for axis in range(3) if reference.measured[2 * axis : 2 * axis + 2, axis].all()]
    if not pairs:
        return Estimate(1.0, np.inf), 0.0
    cells = np.array([[(first, axis), (first + 1, axis)] for first, axis in pairs]).reshape(-1, 2).T
    mean, variance, signs = (each[*cells] for each in (reference.mean, reference.variance, PREPARED_VECTORS))
    return Estimate(float(np.mean(signs * mean)), float(np.sqrt(variance.sum()) / len(mean))), float(
        mean.mean()
    )


def _decay(readings: _Readings, left: Floats) -> Decay:
    if not len(times := readings.times):
        return Decay(None, 0.0)
    trials = np.geomspace(times[0] / 3, 10 * times[-1], _TRIAL_TIMES)
    misses = (left - np.exp(-((times / trials[:, None]) ** _POWER))) ** 2 / (readings.variances + 0.1**2)
    time = float(trials[misses.sum(axis=1).argmin()])
    # A signal that beats or revives has its time at its first fall.
    if (fallen := left + 2 * np.sqrt(readings.variances) < _FALLEN).any():
        time = min(time, 2 * float(times[fallen.argmax()]))
    return Decay(time if time < times[-1] else None, float(times[-1]))


def _rate(lengths: Floats, readings: _Readings) -> Estimate | None:
    """Of a phase that grows with the length. Each reading settles the full turns of the next."""
    moment = information = 0.0
    for length, value, variance in zip(lengths, readings.values, readings.variances, strict=True):
        error = length / np.sqrt(information) if information else 0.0
        if abs(value) ** 2 > _CLEAR**2 * variance / 2 and error < _MOST_BRIDGED:
            expected = length * moment / (information or 1)
            if 4 * error > np.pi / 2:
                # The shorter readings may leave the turns open, so the next longer ones vote too.
                near, trials = lengths < 11 * length, expected + np.arange(-4 * error, 4 * error, 0.03)
                votes = (readings.values * np.abs(readings.values) / readings.variances)[near]
                turned = np.exp(-1j * np.outer(trials, lengths[near] / length))
                expected = trials[(turned @ votes).real.argmax()]
            phase, weight = (
                expected + np.angle(value * np.exp(-1j * expected)),
                2 * abs(value) ** 2 / variance,
            )
            moment, information = moment + weight * length * phase, information + weight * length**2
    return Estimate(float(moment / information), float(information**-0.5)) if information else None
