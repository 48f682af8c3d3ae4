"""The comb's spectra, their Kramers–Kronig estimates and its G matrices, as a result holds them."""

from collections.abc import Sequence

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Line, Spectrum
from ccqns_lab.inference.comb import Comb
from ccqns_lab.inference.comb_inversion import Samples, Table, invert_imaginary, invert_real
from ccqns_lab.spectra.lines import causal_values
from ccqns_lab.targets.oldcomb.scores import DETERMINISTIC
from ccqns_lab.theory.kramers_kronig import conjugate_part

_TAILS = np.geomspace(0.05, 10, 16)  # Of the highest harmonic.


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
