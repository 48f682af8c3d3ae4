"""The comb inversion: Re S̃⁽⁺⁾ from a decay channel, then Im S̃⁽⁺⁾ from a rotation channel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Spectrum
from ccqns_lab.estimators.coefficients import CHANNELS, FROM_GENERATOR, Coefficients, stack
from ccqns_lab.estimators.comb import FINEST, Comb
from ccqns_lab.fitting.solver import regularised_inverse
from ccqns_lab.forward.comb import comb_matrix, tooth_shares
from ccqns_lab.theory.kramers_kronig import Part, interpolant

# Over the trains' length. A spectrum this large would leave no signal, so the ridge costs no accuracy.
_BOUND = 100.0
# Of the coefficient: what is unknown beyond the band, for all of the filter's weight that lies there.
_LEAKED = 0.2
_LEAST_SHARE = 0.08

READ = ("x1", "xy", "z1", "zy", "y1")
"""The channels αγ that S̃⁽⁺⁾ enters under y pulses."""
_TO_READ = FROM_GENERATOR[[CHANNELS.index(each) for each in READ]].reshape(-1, 3, 4)[..., :3]


def invert_real(comb: Comb, table: Table, channel: str | None = None) -> Samples:
    """Re S̃⁽⁺⁾ at the harmonics and the resampled points."""
    channel = channel or comb.channels[0]
    matrix = comb_matrix(comb.base, comb.real * comb.fundamental, channel).real
    picked = table.picker(table.rows(channel, comb.base))
    base = Samples(comb.real, _inverse(comb, table, comb.base, comb.real, matrix, picked) @ picked)
    return _with_resamples(comb, table, channel, base, None)


def invert_imaginary(comb: Comb, table: Table, real: Samples, channel: str | None = None) -> Samples:
    """Im S̃⁽⁺⁾, after what Re S̃⁽⁺⁾ adds to the same channel has been subtracted."""
    channel = channel or comb.channels[1]
    if comb.imaginary.size == 0:
        return Samples(comb.imaginary, real.operator[:0])
    matrix = -comb_matrix(comb.base, comb.imaginary * comb.fundamental, channel).imag
    picked = table.picker(table.rows(channel, comb.base))
    inverse = _inverse(comb, table, comb.base, comb.imaginary, matrix, picked)
    mixing = comb_matrix(comb.base, real.positions * comb.fundamental, channel).real
    base = Samples(comb.imaginary, inverse @ (picked - mixing @ real.operator))
    return _with_resamples(comb, table, channel, base, real)


def _with_resamples(comb: Comb, table: Table, channel: str, base: Samples, real: Samples | None) -> Samples:
    """Solve for the resampled points, with the interpolant at the finer comb's other teeth.

    `base` is the real part, or the imaginary part if `real` is given.
    """
    if not comb.resamples:
        return base
    sequences = comb.sequences[len(comb.base) :]
    teeth = np.arange(2 * FINEST * comb.real[-1]) / FINEST
    rows = comb_matrix(sequences, teeth * comb.fundamental, channel)
    picked = table.picker(table.rows(channel, sequences))
    remainder, own = picked, rows.real
    if real is not None:
        remainder, own = picked - rows.real @ _interpolated(real, table, teeth, "re"), -rows.imag
    new = np.isin(teeth, comb.positions) & (np.abs(own).max(axis=0) > _LEAST_SHARE * comb.duration)
    if not new.any():
        return base
    others = _interpolated(base, table, teeth[~new], "re" if real is None else "im")
    inverse = _inverse(comb, table, sequences, teeth, own[:, new], picked)
    return base.joined(Samples(teeth[new], inverse @ (remainder - own[:, ~new] @ others)))


def _interpolated(samples: Samples, table: Table, at: Floats, part: Part) -> Floats:
    """The interpolant scales with its data, so its Jacobian is also the operator that gives it."""
    parity = 1 if part == "re" else -1
    _, jacobian = interpolant(samples.positions, samples.values(table), at, parity=parity, source=part)
    return jacobian @ samples.operator


def _inverse(
    comb: Comb, table: Table, sequences: Sequence[PulseSequence], band: Floats, matrix: Floats, picked: Floats
) -> Floats:
    """G⁺, with less weight on rows that are noisy or that leak out of the band."""
    leakage = np.array([1 - tooth_shares(sequence, band * comb.fundamental).sum() for sequence in sequences])
    doubt = _LEAKED * leakage * np.sqrt(np.mean((picked @ table.values) ** 2))
    covariance = picked @ table.covariance @ picked.T + np.diag(doubt**2)
    return regularised_inverse(matrix, covariance, _BOUND / comb.duration)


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

    @classmethod
    def of(cls, measured: Sequence[Coefficients]) -> Table:
        known = np.array([[sequence.has(channel) for sequence in measured] for channel in READ])
        by_axis = np.array([sequence.logarithm == "axis" for sequence in measured])
        return cls(
            tuple(sequence.sequence for sequence in measured), *stack(measured, READ), known.ravel(), by_axis
        )

    def rows(self, channel: str, sequences: Sequence[PulseSequence]) -> np.ndarray:
        place = {sequence.name: index for index, sequence in enumerate(self.sequences)}
        offset = READ.index(channel) * len(self.sequences)
        return np.array([offset + place[sequence.name] for sequence in sequences], dtype=int)

    def picker(self, rows: np.ndarray) -> Floats:
        """The matrix that takes `values` to these rows."""
        return (rows[:, None] == np.arange(len(self.values))).astype(float)

    @property
    def decays(self) -> Floats:
        """The sum of each sequence's decays along x and z."""
        return np.abs((self.values * self.known).reshape(len(READ), -1)[[0, 2]].sum(axis=0))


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


def comb_spectra(comb: Comb, table: Table) -> tuple[Spectrum, ...]:
    real = invert_real(comb, table)
    parts = {"re_s_plus": real, "im_s_plus": invert_imaginary(comb, table, real)}
    return tuple(
        Spectrum(name, "comb", part.positions * comb.fundamental, part.values(table), part.stderr(table))
        for name, part in parts.items()
        if part.positions.size
    )


def as_rows(generators: Floats) -> Floats:
    """Generators of shape (sequences, 3 or 4, 3 or 4, …) in the order of a `Table`, shape (rows, …)."""
    rows = np.einsum("cij,nij...->cn...", _TO_READ, generators[:, :3, :3])
    return rows.reshape(-1, *generators.shape[3:])
