"""What a lab knows of its qubit, from which noise gets its physical units."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationInfo, field_validator

from ccqns_lab.io.settings import StrictModel, read_toml, validate

# The sizes that some qubit could have. Each range leaves out the same number in the next usual unit.
_RANGES = {
    "qubit_hz": (1e4, 2e15, "Hz, as in 5.1e9"),
    "resonator_hz": (1e8, 1e12, "Hz, as in 7.2e9"),
    "resonator_linewidth_hz": (1e4, 2e8, "Hz, as in 1.5e6 for κ/2π"),
    "dispersive_shift_hz": (3e3, 2e8, "Hz, as in 0.8e6 for 2χ/2π"),
    "flux_slope_hz": (1e5, 1e14, "Hz for one Φ₀, as in 2e9"),
    "charge_slope_hz_per_uev": (1e1, 5e8, "Hz for one µeV, as in 2e5"),
    "field_gauss": (0.1, 3e5, "gauss, of which a tesla has 10,000"),
    "mains_hz": (15.0, 450.0, "Hz, as in 50 or 60"),
}


class Facts(StrictModel):
    """Every key is optional. Signs do not matter, and are dropped.

    Attributes:
        resonator_linewidth_hz: κ/2π.
        dispersive_shift_hz: The qubit's shift for one photon, 2χ/2π.
        flux_slope_hz: ∂f/∂Φ at the working point, for one Φ₀. It is 0 at a sweet spot.
    """

    qubit_hz: float | None = None
    resonator_hz: float | None = None
    resonator_linewidth_hz: float | None = None
    dispersive_shift_hz: float | None = None
    flux_slope_hz: float | None = None
    charge_slope_hz_per_uev: float | None = None
    field_gauss: float | None = None
    mains_hz: float | None = None

    @field_validator("*")
    @classmethod
    def _require_plausible(cls, value: float | None, info: ValidationInfo) -> float | None:
        key = str(info.field_name)
        if value is None or (value == 0 and ("slope" in key or "field" in key)):
            return value
        low, high, unit = _RANGES[key]
        if not low <= abs(value) <= high:
            raise ValueError(
                f"{key} must lie between {low:g} and {high:g}, but is {value:g}. Its unit is {unit}."
            )
        return abs(value)


def as_facts(given: Facts | Mapping[str, Any] | str | Path | None) -> Facts:
    """From a TOML file, or from its keys."""
    if isinstance(given, str | Path):
        return validate(Facts, read_toml(given), source=given)
    return validate(Facts, given or {})
