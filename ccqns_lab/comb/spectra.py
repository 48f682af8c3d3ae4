"""The comb's spectra, their Kramers–Kronig estimates and its G matrices, as a result holds them."""

from collections.abc import Sequence

import numpy as np

from ccqns_lab.analysis.result import CombMatrix, Line, Spectrum
from ccqns_lab.arrays import Floats
from ccqns_lab.comb.inversion import invert_imaginary, invert_real
from ccqns_lab.comb.kramers_kronig import conjugate_part
from ccqns_lab.comb.layout import Comb
from ccqns_lab.comb.matrices import comb_matrix, labelled
from ccqns_lab.comb.scores import DETERMINISTIC
from ccqns_lab.comb.table import Samples, Table
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.fitting.lines import causal_values

_TAILS = np.geomspace(0.05, 10, 16)  # Of the highest harmonic.
# Of the typical row: a sequence below this takes no part in Im S̃⁽⁺⁾.
_SILENT = 0.1


def parameters_of(line: Line) -> Floats:
    return np.array([line.center.value, np.log(line.fwhm.value), np.log(line.weight.value)])


def comb_spectra(comb: Comb, table: Table) -> tuple[Spectrum, ...]:
    real = invert_real(comb, table)
    parts = {"re_s_plus": real, "im_s_plus": invert_imaginary(comb, table, real)}
    return tuple(
        Spectrum(name, "comb", part.positions * comb.fundamental, part.values(table), part.stderr(table))
        for name, part in parts.items()
        if part.positions.size
    )


def inferred_spectra(comb: Comb, rest: Table, lines: Sequence[Line]) -> tuple[Spectrum, ...]:
    """Each part from the other. `rest` is the table without the lines, whose own transform is exact."""
    real = invert_real(comb, rest)
    imaginary = invert_imaginary(comb, rest, real)
    at = real.positions[real.positions > 0]
    _, transform = conjugate_part(
        real.positions, real.values(rest), at, tail=_refitted_tail(real, imaginary, rest)
    )
    parts = [("im_s_plus", -1j, Samples(at, transform @ real.operator))]
    if imaginary.positions.size:
        _, transform = conjugate_part(
            imaginary.positions, imaginary.values(rest), real.positions, parity=-1, source="im"
        )
        # White noise has no dispersive part, so the level is taken from the highest harmonic.
        operator = (transform - transform[-1]) @ imaginary.operator + real.operator[-1]
        parts.insert(0, ("re_s_plus", 1, Samples(real.positions, operator)))
    spectra = []
    for name, phase, samples in parts:
        omega, values = samples.positions * comb.fundamental, samples.values(rest)
        for line in lines:
            values = values + (phase * causal_values(line.shape, parameters_of(line), omega)[:, 2]).real
        spectra.append(Spectrum(name, "kk", omega, values, samples.stderr(rest)))
    return tuple(spectra)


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


def _refitted_tail(real: Samples, imaginary: Samples, table: Table) -> float | None:
    """The tail scale ω_t that best removes a significant same-sign run, or None if there is no such run."""

    def residual(tail: float | None) -> Floats:
        inferred, _ = conjugate_part(real.positions, real.values(table), imaginary.positions, tail=tail)
        return imaginary.values(table) - inferred

    scale = DETERMINISTIC.scale(imaginary.stderr(table), real.rms(table)) * DETERMINISTIC.threshold
    first = residual(None) / scale
    if (first > 1).any() == (first < -1).any():
        return None
    return float(min(_TAILS * real.positions[-1], key=lambda tail: np.linalg.norm(residual(tail) / scale)))
