"""What the hardware can play."""

import math
from dataclasses import dataclass

from ccqns_lab.errors import InputError


@dataclass(frozen=True, kw_only=True)
class DriveLimits:
    """Limits that designed and adaptive sequences obey.

    Attributes:
        min_width: The narrowest pulse, in seconds.
        max_rabi: The peak Rabi rate after overlapping pulses add, in rad/s. None sets no limit.
        max_pulses: The most pulses in a cycle. None sets no limit.
        grid: The sample period in seconds. Starts, widths and cycle times are multiples of it.
    """

    min_width: float = 11e-9
    max_rabi: float | None = None
    max_pulses: int | None = None
    grid: float = 1e-9

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not (math.isfinite(value) and value > 0):
                raise InputError(f"The limit {name} must be positive and finite, but is {value:g}.")
