"""Slow change of the qubit's frequency and of the drive's amplitude over a run."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ccqns_lab.io.settings import StrictModel
from ccqns_sim.noise.source import Finite, NonNegative, Positive

_COSINES = 1024


class Drift(StrictModel):
    """Each quantity moves by rate·t + rms·w(t), where ⟨w(τ)w(0)⟩ = exp(−|τ|/correlation_time).

    The time t is the number of shots taken so far, times the period of a shot.
    """

    shot_period_us: Positive
    detuning_hz_per_s: Finite = 0.0
    detuning_rms_hz: NonNegative = 0.0
    amplitude_per_s: Finite = 0.0
    amplitude_rms: Annotated[float, Field(ge=0, lt=1)] = 0.0
    correlation_time_s: Positive | None = None

    @model_validator(mode="after")
    def _check_wander(self) -> Self:
        if (self.detuning_rms_hz or self.amplitude_rms) and self.correlation_time_s is None:
            raise ValueError(
                "With detuning_rms_hz or amplitude_rms, correlation_time_s must be given, but is missing."
            )
        return self

    def offsets(self, shots: float, entropy: int) -> tuple[float, float]:
        """What has been added to the detuning, in Hz, and to the amplitude error after this many shots."""
        time = shots * self.shot_period_us * 1e-6
        detuning, amplitude = self.detuning_hz_per_s * time, self.amplitude_per_s * time
        if self.correlation_time_s:
            rng = np.random.default_rng(entropy)
            detuning += self.detuning_rms_hz * _wander(time / self.correlation_time_s, rng)
            amplitude += self.amplitude_rms * _wander(time / self.correlation_time_s, rng)
        return detuning, amplitude


def _wander(time: float, rng: np.random.Generator) -> float:
    """A path with the correlation e^(−|τ|). As a sum of cosines, it can be read at any time in any order."""
    quantiles = (np.arange(_COSINES) + rng.random(_COSINES)) / _COSINES
    frequencies, phases = np.tan(math.pi / 2 * quantiles), rng.uniform(0, math.tau, _COSINES)
    return math.sqrt(2 / _COSINES) * float(np.cos(frequencies * time + phases).sum())
