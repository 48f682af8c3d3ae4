"""The joint counts of two qubits.

A setting of a pair joins those of its qubits: `x+y-` prepares qubit 0 in x+ and qubit 1 in y-, and `xz`
measures them along x and z.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import AXES, PREPARATIONS, Count, Setting
from ccqns_lab.core.scalars import make_plain

_BASES = tuple(first + second for first, second in product(AXES, repeat=2))

PAIR_SETTINGS = tuple(map(Setting._make, product(("y+y+", "y-y+", "x+x+", "z-x-"), _BASES)))
"""What a run measures after each train: four product states, each in all nine bases."""

PAIR_REFERENCES = tuple(Setting(a + s + a + t, a + a) for a, s, t in product(AXES, "+-", "+-"))
"""The `reference` settings. Each axis gives the whole assignment matrix."""


def of_qubit(setting: Setting, qubit: int) -> Setting:
    return Setting(setting.prepare[2 * qubit : 2 * qubit + 2], setting.measure[qubit])


@dataclass(frozen=True)
class PairCount(Count):
    """The joint outcomes of one setting of two qubits.

    With outcomes ±1, the mean of their product is 1 − 2·(ones + ones1 − 2·both)/shots.

    Attributes:
        sequence: The name of the sequence, or `reference` for no train at all.
        prepare: The states of qubit 0 and of qubit 1, as in `x+z-`.
        measure: Their measured axes, as in `xz`.
        shots: The number of shots.
        ones: In how many of them qubit 0 read 1.
        ones1: In how many qubit 1 did.
        both: In how many both did.

    Examples:
        >>> PairCount("echo", "x+x+", "xx", shots=1000, ones=300, ones1=250, both=200).outcomes
        (650, 50, 100, 200)
    """

    ones1: int
    both: int

    def __post_init__(self) -> None:
        make_plain(self, counts=("shots", "ones", "ones1", "both"))
        if self.prepare[:2] not in PREPARATIONS or self.prepare[2:] not in PREPARATIONS:
            raise InputError(f"prepare must be two of {' '.join(PREPARATIONS)}, but is {self.prepare!r}.")
        if self.measure not in _BASES:
            raise InputError(f"measure must be two of {' '.join(AXES)}, but is {self.measure!r}.")
        caps.require_at_most("shots", self.shots, caps.SHOTS)
        for name, ones in (("ones0", self.ones), ("ones1", self.ones1)):
            if not 0 <= ones <= self.shots:
                raise InputError(f"{name} must lie between 0 and shots ({self.shots}), but is {ones}.")
        if min(self.outcomes) < 0:
            raise InputError(
                f"both must lie between {max(self.ones + self.ones1 - self.shots, 0)} and "
                f"{min(self.ones, self.ones1)}, as ones0 and ones1 include it, but is {self.both}."
            )

    @property
    def outcomes(self) -> tuple[int, int, int, int]:
        """The shots that read 00, 01, 10 and 11, with qubit 0's bit first."""
        only0, only1 = self.ones - self.both, self.ones1 - self.both
        return self.shots - only0 - only1 - self.both, only1, only0, self.both

    def swapped(self) -> PairCount:
        """With the qubits' roles exchanged."""
        prepare, measure = self.prepare[2:] + self.prepare[:2], self.measure[::-1]
        return replace(self, prepare=prepare, measure=measure, ones=self.ones1, ones1=self.ones)
