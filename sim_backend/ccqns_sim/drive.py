"""Flaws of the drive, as a device file describes them: losses, compression, and noise on the amplitude."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.io.settings import StrictModel
from ccqns_sim.noise.gaussian import GaussianLine, PowerLaw, White, check_power_law
from ccqns_sim.noise.markov import Lorentzian
from ccqns_sim.noise.source import Finite, NonNegative, Positive, Source

# Noise with this cutoff takes days to change, so no shot sees it move.
_STILL_HZ = 1e-6


class Compression(StrictModel):
    """Plays Ω·(1 − fraction·|Ω/Ω_ref|²) in place of Ω. Past that curve's maximum the output stays there."""

    fraction: Annotated[float, Field(ge=0, le=0.3)]
    reference_rabi_hz: Positive

    def lost(self, asked: ArrayLike) -> Complexes:
        """What is missing from a drive Ω_x + iΩ_y, in rad/s."""
        load = self.fraction * (np.abs(asked) / (math.tau * self.reference_rabi_hz)) ** 2
        saturated = 1 - 2 / 3 / np.sqrt(np.maximum(3 * load, 1.0))
        return np.asarray(asked) * np.minimum(load, saturated)


class PulseErrors(StrictModel):
    """What the drive itself costs. Losses depolarise, and what has leaked stays away and reads as 1.

    Attributes:
        loss: Of the Bloch vector, for each π that pulses turn the qubit by.
        leakage: Of the population, for each π that any drive turns it by.
        lock_loss_per_s: The rate of a spin lock's loss at `lock_rabi_hz`. It follows the Rabi rate to the
            power `lock_exponent`. A drive counts as a spin lock if it is steady for most of the time.
    """

    loss: Annotated[float, Field(ge=0, le=0.2)] = 0.0
    leakage: Annotated[float, Field(ge=0, le=0.2)] = 0.0
    lock_loss_per_s: NonNegative = 0.0
    lock_rabi_hz: Positive | None = None
    lock_exponent: Annotated[float, Field(gt=0, le=4)] = 2.0

    @model_validator(mode="after")
    def _check_lock(self) -> Self:
        if self.lock_loss_per_s and self.lock_rabi_hz is None:
            raise ValueError("With lock_loss_per_s, lock_rabi_hz must be given, but is missing.")
        return self

    def rate(self, rabi: ArrayLike, *, locked: bool) -> Floats:
        """Of depolarisation in 1/s, at these Rabi rates in rad/s."""
        if not locked:
            return self.loss / math.pi * np.asarray(rabi)
        return (
            self.lock_loss_per_s
            * (np.asarray(rabi) / (math.tau * (self.lock_rabi_hz or 1))) ** self.lock_exponent
        )


class DriveSource(StrictModel):
    """A Gaussian process ε(t) that makes the drive (1 + ε)·Ω. Levels are its two-sided density in 1/Hz."""

    @property
    def process(self) -> Source:
        """The same process as the engines take it. Its values are pure numbers, not rad/s."""
        raise NotImplementedError


class StaticDriveNoise(DriveSource):
    """Holds still during a shot, and is drawn anew for the next."""

    kind: Literal["static"] = "static"
    rms: Annotated[float, Field(ge=0, lt=1)]

    @property
    def process(self) -> Source:
        return Lorentzian(level_per_s=self.rms**2 / (math.pi * _STILL_HZ), cutoff_hz=_STILL_HZ)


class WhiteDriveNoise(DriveSource):
    kind: Literal["white"] = "white"
    level_per_hz: NonNegative

    @property
    def process(self) -> Source:
        return White(level_per_s=self.level_per_hz)


class LorentzianDriveNoise(DriveSource):
    kind: Literal["lorentzian"] = "lorentzian"
    level_per_hz: NonNegative
    cutoff_hz: Positive

    @property
    def process(self) -> Source:
        return Lorentzian(level_per_s=self.level_per_hz, cutoff_hz=self.cutoff_hz)


class LineDriveNoise(DriveSource):
    kind: Literal["gaussian_line"] = "gaussian_line"
    height_per_hz: NonNegative
    center_hz: NonNegative
    fwhm_hz: Positive

    @property
    def process(self) -> Source:
        return GaussianLine(height_per_s=self.height_per_hz, center_hz=self.center_hz, fwhm_hz=self.fwhm_hz)


class PowerLawDriveNoise(DriveSource):
    kind: Literal["power_law"] = "power_law"
    level_per_hz: NonNegative
    reference_hz: Positive
    exponent: Finite = 1.0
    low_cutoff_hz: Positive
    high_cutoff_hz: Positive

    @model_validator(mode="after")
    def _check_cutoffs(self) -> Self:
        check_power_law(self.exponent, self.low_cutoff_hz, self.high_cutoff_hz)
        return self

    @property
    def process(self) -> Source:
        return PowerLaw(level_per_s=self.level_per_hz, **self.model_dump(exclude={"level_per_hz"}))


DriveNoise = Annotated[
    StaticDriveNoise | WhiteDriveNoise | LorentzianDriveNoise | LineDriveNoise | PowerLawDriveNoise,
    Field(discriminator="kind"),
]
