"""The conventions in which noise spectra are published, and axis labels that name ours."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import require_one_of


@dataclass(frozen=True, kw_only=True)
class Convention:
    """How a power spectral density is written. The default is this package's Re S̃⁽⁺⁾.

    Attributes:
        sides: 2 spreads the variance over both signs of frequency, and 1 over the positive ones.
        of: What fluctuates: the B of H = σz·B, or the qubit's frequency, which is 2B.
        unit: Of what fluctuates, and of the frequency axis. A density is per Hz with either, so the
            variance is ∫S dω/2π = ∫S df.

    Examples:
        The one-sided PSD of the qubit's frequency in Hz is 2·4/(2π)² times Re S̃⁽⁺⁾:

        >>> lab = Convention(sides=1, of="qubit_frequency", unit="Hz")
        >>> print(f"{lab.label}: {lab.density(1000 * math.pi**2):.0f}")
        One-sided PSD of the qubit frequency (Hz²/Hz): 2000
    """

    sides: Literal[1, 2] = 2
    of: Literal["B", "qubit_frequency"] = "B"
    unit: Literal["rad/s", "Hz"] = "rad/s"

    def __post_init__(self) -> None:
        require_one_of("sides", self.sides, (1, 2))
        require_one_of("of", self.of, ("B", "qubit_frequency"))
        require_one_of("unit", self.unit, ("rad/s", "Hz"))

    def frequency(self, omega: ArrayLike) -> Floats:
        """Frequencies in this convention's unit, from rad/s."""
        return np.asarray(omega, dtype=float) * self._per_rad

    def density(self, values: ArrayLike, *, source: "Convention | None" = None) -> Floats:
        """A density, or its error, in this convention, from Re S̃⁽⁺⁾ or from the `source` convention."""
        return np.asarray(values, dtype=float) * (self._scale / (source or Convention())._scale)

    @property
    def label(self) -> str:
        sides = "One" if self.sides == 1 else "Two"
        subject = "B" if self.of == "B" else "the qubit frequency"
        return f"{sides}-sided PSD of {subject} ({'Hz²/Hz' if self.unit == 'Hz' else '1/s'})"

    @property
    def _per_rad(self) -> float:
        return 1 / (2 * math.pi) if self.unit == "Hz" else 1.0

    @property
    def _scale(self) -> float:
        return (2 / self.sides) * (1 if self.of == "B" else 4) * self._per_rad**2


_SYMBOLS = {
    "s_plus": r"\tilde S^{(+)}",
    "s_minus": r"\tilde S^{(-)}",
    "s_01": r"S_{01}",
    "s_zzz": r"\tilde S_{zzz}",
    "s_xzz": r"\tilde S_{xzz}",
    **{f"s_{axes}": f"S_{{{axes}}}" for axes in ("xx", "yy", "xy", "xz", "yz")},
}


def axis_label(quantity: str) -> str:
    """The Matplotlib label of a quantity such as `re_s_plus`, with its convention and unit."""
    part, _, name = quantity.partition("_")
    if quantity == "s_amplitude":
        return "$S_\\epsilon$ (1/Hz)\ntwo-sided, of the relative amplitude"
    return f"{part.capitalize()} ${_SYMBOLS[name]}$ (1/s)\ntwo-sided, of $B$ in rad/s"
