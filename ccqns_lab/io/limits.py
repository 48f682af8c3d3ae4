"""A drive's limits as protocols, devices and settings write them."""

from __future__ import annotations

import math

from pydantic import Field

from ccqns_lab.core.options import DriveLimits
from ccqns_lab.io.settings import StrictModel

_RAD_PER_S_PER_MHZ = 2e6 * math.pi


def tidy(value: float) -> float:
    """Drop what a change of units leaves in the last digits."""
    return float(f"{value:.14g}")


class LimitsTable(StrictModel):
    """`DriveLimits` in the units of files."""

    min_width_ns: float = Field(default=tidy(DriveLimits.min_width * 1e9), gt=0)
    max_rabi_mhz: float | None = Field(default=None, gt=0)
    max_pulses: int | None = Field(default=None, gt=0)
    grid_ns: float = Field(default=tidy(DriveLimits.grid * 1e9), gt=0)
    one_pulse: bool = False
    max_duration_us: float | None = Field(default=None, gt=0)

    @classmethod
    def of(cls, limits: DriveLimits) -> LimitsTable:
        return cls(
            min_width_ns=tidy(limits.min_width * 1e9),
            max_rabi_mhz=limits.max_rabi and tidy(limits.max_rabi / _RAD_PER_S_PER_MHZ),
            max_pulses=limits.max_pulses,
            grid_ns=tidy(limits.grid * 1e9),
            one_pulse=limits.one_pulse,
            max_duration_us=limits.max_duration and tidy(limits.max_duration * 1e6),
        )

    def limits(self) -> DriveLimits:
        return DriveLimits(
            min_width=self.min_width_ns / 1e9,
            max_rabi=self.max_rabi_mhz and self.max_rabi_mhz * _RAD_PER_S_PER_MHZ,
            max_pulses=self.max_pulses,
            grid=self.grid_ns / 1e9,
            one_pulse=self.one_pulse,
            max_duration=self.max_duration_us and self.max_duration_us / 1e6,
        )
