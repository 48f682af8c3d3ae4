"""The comb's G matrices and their inversion."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ccqns_lab.control.filters import cycle_filter
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.records import CombMatrix
from ccqns_lab.theory.rules import filter_weights

# Cycle times that were rounded to a sample grid still share their teeth.
TOOTH_TOLERANCE = 2e-3
# Of the typical row: a sequence below this takes no part in Im S̃⁽⁺⁾.
_SILENT = 0.1


def comb_rows(sequence: PulseSequence, omega: Floats, channel: str, brackets: str = "+") -> Complexes:
    """g such that the comb gives I_channel = Σ_k Re[g_k S̃(ω_k)] over frequencies ω_k ≥ 0.

    It holds the multiplicity of ±ω_k, and is zero where ω_k is not a harmonic of the sequence.
    `channel` is αγ, such as "x1" or "xy", and `brackets` is + for S̃⁽⁺⁾ or - for S̃⁽⁻⁾.
    """
    ratio = np.asarray(omega) / sequence.fundamental
    harmonic = np.round(ratio).astype(int)
    on_tooth = np.abs(ratio - harmonic) <= TOOTH_TOLERANCE * np.maximum(ratio, 1)
    filters = _teeth(sequence, 1 << int(harmonic.max(initial=15)).bit_length())[:, harmonic]
    product = np.einsum("ab,ak,bk->k", filter_weights(*channel, brackets), filters, filters.conj())
    return product * on_tooth * np.where(harmonic > 0, 2, 1) * sequence.repetitions / sequence.cycle


def comb_matrix(
    sequences: Sequence[PulseSequence], omega: Floats, channel: str, brackets: str = "+"
) -> Complexes:
    """`comb_rows` of several sequences, shape (sequences, frequencies)."""
    rows = [comb_rows(sequence, omega, channel, brackets) for sequence in sequences]
    return np.array(rows).reshape(len(sequences), len(omega))


def tooth_shares(sequence: PulseSequence, omega: Floats) -> Floats:
    """The share of the whole filter, over all three axes, that lies in the teeth at ±ω."""
    decay = sum(comb_rows(sequence, omega, axis + "1").real for axis in "xyz")
    return np.asarray(decay) / (-4 * sequence.duration)


def labelled(label: str, values: Floats, sequences: Sequence[PulseSequence], harmonics: Floats) -> CombMatrix:
    names, points = tuple(sequence.name for sequence in sequences), tuple(f"{k:g}" for k in harmonics)
    singular = np.linalg.svd(values, compute_uv=False)
    condition = singular[0] / max(singular[-1], 1e-16 * singular[0]) if singular[0] else 1e16
    return CombMatrix(label, values, names, points, float(condition))


@lru_cache(maxsize=1024)
def _teeth(sequence: PulseSequence, count: int) -> Complexes:
    return cycle_filter(sequence, sequence.fundamental * np.arange(count))


def comb_matrices(
    sequences: Sequence[PulseSequence],
    fundamental: float,
    real: Floats,
    imaginary: Floats,
    channels: tuple[str, str],
) -> tuple[CombMatrix, ...]:
    """The decay channel's G on the harmonics `real`, and the rotation channel's on `imaginary`."""
    decay, rotation = ("G_zz", "G_zx") if channels[0] == "x1" else ("G_xx", "G_xz")
    matrices = [
        labelled(decay, -comb_matrix(sequences, real * fundamental, channels[0]).real, sequences, real)
    ]
    if imaginary.size:
        rows = comb_matrix(sequences, imaginary * fundamental, channels[1])
        sizes = np.linalg.norm(rows.imag, axis=1)
        heard = np.flatnonzero(sizes > _SILENT * np.median(sizes)).tolist()
        for label, part in (("Im", rows.imag), ("Re", rows.real)):
            matrices.append(
                labelled(f"{label} {rotation}", part[heard], [sequences[i] for i in heard], imaginary)
            )
    return tuple(matrices)
