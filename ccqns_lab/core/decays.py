"""Points of decay curves, as labs measure them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError


@dataclass(frozen=True)
class DecayPoint:
    """The coherence left after `pulses` π pulses centred at (j − ½)·total/pulses. Times are in seconds.

    0 pulses is Ramsey, and a `pulse_width` of 0 is an ideal pulse.
    """

    pulses: int
    total: float
    coherence: float
    stderr: float | None = None
    pulse_width: float = 0.0
    family: str = "cpmg"

    def __post_init__(self) -> None:
        caps.require_at_most("pulses", self.pulses, caps.PULSES_PER_CYCLE)
        for name in ("pulses", "total", "pulse_width"):
            if not (math.isfinite(value := getattr(self, name)) and value >= 0):
                raise InputError(f"{name} must be finite and not negative, but is {value:g}.")
        if not math.isfinite(self.coherence):
            raise InputError(f"coherence must be finite, but is {self.coherence}.")
        if self.stderr is not None and not (math.isfinite(self.stderr) and self.stderr > 0):
            raise InputError(f"stderr must be positive and finite, but is {self.stderr}.")
        if self.family not in DECAY_FAMILIES:
            raise InputError(f"family must be one of {' '.join(DECAY_FAMILIES)}, but is {self.family!r}.")
        if self.pulses * self.pulse_width > self.total * (1 + 1e-6):
            raise InputError(
                f"The pulses must fit in the total time of {self.total * 1e9:g} ns, "
                f"but take {self.pulses * self.pulse_width * 1e9:g} ns."
            )


DECAY_FAMILIES = ("cpmg", "cp", "ramsey", "echo", "hahn", "xy", "xy4", "xy8", "xy16")
