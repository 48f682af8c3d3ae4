"""Records of a qubit against time, which show the noise that is too slow for any train."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError


@dataclass(frozen=True, eq=False)
class _Timed:
    times: Floats

    def __post_init__(self) -> None:
        for attribute in fields(self):
            values = np.asarray(getattr(self, attribute.name), dtype=float)
            if values.ndim > 1 or values.size not in (1, np.size(self.times)):
                raise InputError(
                    f"{attribute.name} must have one value for each time, but has shape {values.shape}."
                )
            if not np.isfinite(values).all():
                raise InputError(f"{attribute.name} must be finite, but some are not.")
            object.__setattr__(self, attribute.name, np.broadcast_to(values, np.size(self.times)))

    def __len__(self) -> int:
        return len(self.times)

    def __hash__(self) -> int:
        return hash(self.times.tobytes())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            map(np.array_equal, vars(self).values(), vars(other).values())
        )


@dataclass(frozen=True, eq=False)
class FrequencyRecord(_Timed):
    """The qubit's angular frequency in rad/s at times in seconds. Any constant may be taken off."""

    frequencies: Floats


@dataclass(frozen=True, eq=False)
class ShotRecord(_Timed):
    """Single Ramsey shots. The mean of 1 − 2·outcome is offset + contrast·cos(2∫B dt − phase).

    Attributes:
        times: In seconds.
        waits: The free evolution of each shot, in seconds.
        phases: Of the second pulse against the first, in radians.
        outcomes: 0 or 1.
    """

    waits: Floats
    phases: Floats
    outcomes: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        if (odd := self.outcomes[(self.outcomes != 0) & (self.outcomes != 1)]).size:
            raise InputError(f"An outcome must be 0 or 1, but one is {odd[0]:g}.")
        if (self.waits <= 0).any():
            raise InputError(f"A wait must be positive, but one is {self.waits.min() * 1e9:g} ns.")

    @classmethod
    def joined(cls, parts: Sequence[Shots]) -> Shots:
        kind = type(parts[0])
        return kind(
            *(np.concatenate([getattr(part, attribute.name) for part in parts]) for attribute in fields(kind))
        )


@dataclass(frozen=True, eq=False)
class PairShotRecord(ShotRecord):
    """Ramsey shots of two qubits at once. `phases` and `outcomes` are qubit 0's."""

    phases1: Floats
    outcomes1: Floats

    def __post_init__(self) -> None:
        super().__post_init__()
        ShotRecord(self.times, self.waits, self.phases1, self.outcomes1)

    @property
    def qubits(self) -> tuple[ShotRecord, ShotRecord]:
        return (
            ShotRecord(self.times, self.waits, self.phases, self.outcomes),
            ShotRecord(self.times, self.waits, self.phases1, self.outcomes1),
        )


Shots = TypeVar("Shots", bound=ShotRecord)
Record = FrequencyRecord | ShotRecord
