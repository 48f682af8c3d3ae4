"""The coefficients of all sequences as one vector, and estimates that are linear in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.arrays import Floats
from ccqns_lab.control.sequence import PulseSequence

READ = ("x1", "xy", "z1", "zy", "y1")
"""The channels αγ that S̃⁽⁺⁾ enters under y pulses."""


@dataclass(frozen=True, eq=False)
class Table:
    """Rows run through the sequences for each channel of `READ` in turn.

    Attributes:
        known: The rows that the measured settings fix. The others have wide error bars.
        by_axis: The sequences whose logarithm was taken one axis at a time.
    """

    sequences: tuple[PulseSequence, ...]
    values: Floats
    covariance: Floats
    known: np.ndarray
    by_axis: np.ndarray

    def rows(self, channel: str, sequences: Sequence[PulseSequence]) -> np.ndarray:
        place = {each.name: index for index, each in enumerate(self.sequences)}
        offset = READ.index(channel) * len(self.sequences)
        return np.array([offset + place[each.name] for each in sequences], dtype=int)

    def all_rows(self, sequences: Sequence[PulseSequence]) -> np.ndarray:
        return np.concatenate([self.rows(channel, sequences) for channel in READ])

    def picker(self, rows: np.ndarray) -> Floats:
        """The matrix that takes `values` to these rows."""
        return (rows[:, None] == np.arange(len(self.values))).astype(float)

    @property
    def decays(self) -> Floats:
        """The sum of each sequence's decays along x and z."""
        return np.abs((self.values * self.known).reshape(len(READ), -1)[[0, 2]].sum(axis=0))

    def minus(self, explained: Floats) -> Table:
        return replace(self, values=self.values - explained)


@dataclass(frozen=True, eq=False)
class Samples:
    """A part of the spectrum at `positions`·ω_h, as the matrix that takes a table's values to it.

    Two such estimates covary by `one.operator @ table.covariance @ other.operator.T`.
    """

    positions: Floats
    operator: Floats

    def values(self, table: Table) -> Floats:
        return self.operator @ table.values

    def stderr(self, table: Table) -> Floats:
        return np.sqrt(np.maximum(((self.operator @ table.covariance) * self.operator).sum(axis=1), 0))

    def rms(self, table: Table) -> float:
        return float(np.sqrt(np.mean(self.values(table) ** 2)))

    def at(self, positions: Floats) -> Samples:
        """Only those samples that lie at these positions."""
        kept = np.isin(self.positions, positions)
        return Samples(self.positions[kept], self.operator[kept])

    def joined(self, other: Samples) -> Samples:
        positions = np.concatenate([self.positions, other.positions])
        order = np.argsort(positions)
        return Samples(positions[order], np.vstack([self.operator, other.operator])[order])
