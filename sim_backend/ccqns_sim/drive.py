"""Flaws of the drive, as a device file describes them: compression, and noise on the amplitude."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from ccqns_lab.core.arrays import Complexes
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
