"""Slow change of the qubit's frequency, flux, defects and T1, the drive and the readout over a run."""

import math
from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ccqns_lab.io.settings import StrictModel
from ccqns_sim.noise.source import Finite, NonNegative, Positive
from ccqns_sim.tuning import Defect

_COSINES = 1024


class Drift(StrictModel):
    """Each quantity moves by rate·t + rms·w(t), where ⟨w(τ)w(0)⟩ = exp(−|τ|/correlation_time).

    The time t is the number of shots taken so far, times the period of a shot. T1 and each of the two readout
    errors are multiplied by exp(rms·w(t)). With `hold_s`, all keep their values for that long at a time,
    which spares the simulator a new map for every visit to a train.
    """

    shot_period_us: Positive
    detuning_hz_per_s: Finite = 0.0
    detuning_rms_hz: NonNegative = 0.0
    amplitude_per_s: Finite = 0.0
    amplitude_rms: Annotated[float, Field(ge=0, lt=1)] = 0.0
    correlation_time_s: Positive | None = None
    t1_rms: Annotated[float, Field(ge=0, le=1)] = 0.0
    readout_rms: Annotated[float, Field(ge=0, le=1)] = 0.0
    hold_s: Positive | None = None
    flux_rms_phi0: NonNegative = 0.0

    @model_validator(mode="after")
    def _check_wander(self) -> Self:
        wanders = self.detuning_rms_hz or self.amplitude_rms or self.t1_rms or self.readout_rms
        if (wanders or self.flux_rms_phi0) and self.correlation_time_s is None:
            raise ValueError("With any rms, correlation_time_s must be given, but is missing.")
        return self

    def offsets(self, shots: float, entropy: int) -> tuple[float, float]:
        """What has been added to the detuning, in Hz, and to the amplitude error after this many shots."""
        time = self._time(shots)
        detuning, amplitude = self.detuning_hz_per_s * time, self.amplitude_per_s * time
        if self.correlation_time_s:
            rng = np.random.default_rng(entropy)
            detuning += self.detuning_rms_hz * _wander(time / self.correlation_time_s, rng)
            amplitude += self.amplitude_rms * _wander(time / self.correlation_time_s, rng)
        return detuning, amplitude

    def factors(self, shots: float, entropy: int) -> list[float]:
        """What T1, P(1|0) and P(0|1) have been multiplied by."""
        rng, time = np.random.default_rng([entropy, 1]), self._time(shots) / (self.correlation_time_s or 1)
        sizes = self.t1_rms, self.readout_rms, self.readout_rms
        return [math.exp(rms * _wander(time, rng)) if any(sizes) else 1.0 for rms in sizes]

    def flux_shift(self, shots: float, entropy: int) -> float:
        """What has been added to the bias, in Φ₀."""
        time = self._time(shots) / (self.correlation_time_s or 1)
        return self.flux_rms_phi0 and self.flux_rms_phi0 * _wander(time, np.random.default_rng([entropy, 2]))

    def moved(self, defects: Sequence[Defect], shots: float, entropy: int) -> tuple[Defect, ...]:
        """The defects where they now are, and at rest."""
        time, rng, moved = self._time(shots), np.random.default_rng([entropy, 3]), []
        for defect in defects:
            shift = defect.jump_hz * (sum(when <= time for when in defect.jump_times_s) % 2)
            shift += defect.wander_hz * _wander(time / (self.correlation_time_s or 1), rng)
            at_rest = {"center_hz": defect.center_hz + shift, "wander_hz": 0.0, "jump_times_s": ()}
            moved.append(defect.model_copy(update=at_rest))
        return tuple(moved)

    def _time(self, shots: float) -> float:
        time = shots * self.shot_period_us * 1e-6
        return (time // self.hold_s + 0.5) * self.hold_s if self.hold_s else time


def _wander(time: float, rng: np.random.Generator) -> float:
    """A path with the correlation e^(−|τ|). As a sum of cosines, it can be read at any time in any order."""
    quantiles = (np.arange(_COSINES) + rng.random(_COSINES)) / _COSINES
    frequencies, phases = np.tan(math.pi / 2 * quantiles), rng.uniform(0, math.tau, _COSINES)
    return math.sqrt(2 / _COSINES) * float(np.cos(frequencies * time + phases).sum())
