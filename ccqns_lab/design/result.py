"""What a design returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import CombMatrix, Spectrum


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """Sequences, and how well they will do.

    Attributes:
        figures: The headline numbers. Keys carry their unit, as in files.
        leakage: For each sequence, the share of its zz weight above the highest harmonic.
        expected: At each comb point, `value` is a nominal spectrum and `stderr` the shot noise on it.
        warnings: The goals that the limits put out of reach.
    """

    target: str
    sequences: tuple[PulseSequence, ...]
    figures: Mapping[str, float]
    matrices: tuple[CombMatrix, ...]
    leakage: Floats
    expected: tuple[Spectrum, ...] = field(default=())
    warnings: tuple[str, ...] = ()
