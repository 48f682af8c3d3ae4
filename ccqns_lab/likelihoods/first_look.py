"""What the first rounds of `auto` show without a fit: the readout, static errors and rough decay times."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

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


class Decay(NamedTuple):
    """`time` is to 1/e. It is None if that lies past the `longest` time that was tried."""

    time: float | None
    longest: float

    @property
    def time_or_longest(self) -> float:
        return self.time or self.longest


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
    """

    contrast: Estimate
    offset: float
    detuning: float
    mean_detuning: float
    amplitude_error: Estimate | None
    t1: Decay
    t2_star: Decay
    t2_echo: Decay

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
            _rate(np.pi * np.array([sequence.repetitions for sequence in turns.sequences]), turns),
            _decay(excited, relaxed),
            _decay(ramsey, left),
            _decay(echo, echo.values.real),
        )

    def estimates(self) -> Iterator[tuple[str, Estimate]]:
        if np.isfinite(stderr := self.contrast.stderr / np.sqrt(2)):
            yield "p1_given_0", Estimate((1 - self.contrast.value - self.offset) / 2, stderr)
            yield "p0_given_1", Estimate((1 - self.contrast.value + self.offset) / 2, stderr)
        if self.amplitude_error:
            yield "amplitude_error", self.amplitude_error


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
