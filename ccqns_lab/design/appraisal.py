"""How well a set of comb sequences will measure a second-order spectrum."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ccqns_lab.control.filters import cycle_filter, cycle_quadrature
from ccqns_lab.control.frame import cycle_rotations, rotation_y
from ccqns_lab.control.requests import required_settings
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.measurements import (
    ALL_SETTINGS,
    Expectation,
    Measurements,
    binomial_variance,
)
from ccqns_lab.core.records import CombMatrix, Spectrum
from ccqns_lab.estimators.coefficients import coefficients
from ccqns_lab.estimators.comb import find_comb
from ccqns_lab.estimators.comb_inversion import Table, as_rows, comb_spectra
from ccqns_lab.forward.bloch_maps import Response
from ccqns_lab.forward.comb import comb_matrices, comb_matrix, labelled
from ccqns_lab.forward.readout import Readout
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.formula import Given
from ccqns_lab.spectra.noise import Noise

AMPLITUDE_ERROR = 0.01
# The nominal Re S̃⁽⁻⁾ is this share of Re S̃⁽⁺⁾.
_NOMINAL_ASYMMETRY = -0.5


def leakage(sequence: PulseSequence, harmonics: int) -> float:
    """The share of the zz weight in the comb's teeth above the highest harmonic."""
    times, weights = cycle_quadrature(sequence)
    y_z = cycle_rotations(sequence, times)[:, 2] @ rotation_y(sequence.phi_r)[:, 2]
    teeth = np.abs(cycle_filter(sequence, sequence.fundamental * np.arange(harmonics))[2]) ** 2
    return max(float(1 - (2 * teeth.sum() - teeth[0]) / (sequence.cycle * weights @ y_z**2)), 0.0)


def matrices_of(sequences: Sequence[PulseSequence], harmonics: int) -> tuple[CombMatrix, ...]:
    """G_zz, Im G_zx and Re G_zx."""
    points = np.arange(harmonics, dtype=float)
    return comb_matrices(sequences, sequences[0].fundamental, points, points[1:], ("x1", "xy"))


def rehearsal(
    sequences: Sequence[PulseSequence], harmonics: int, shots: int, *, quantum: bool
) -> tuple[tuple[Spectrum, ...], dict[str, float], tuple[CombMatrix, ...]]:
    """Run the comb on a nominal spectrum: its error bars, and figures that are relative L2 errors.

    The spectrum is a Lorentzian that is 1/T high, for the shortest train T, and halves at a quarter
    of the band.
    """
    level, corner = 1 / sequences[0].duration, harmonics * sequences[0].fundamental / 4

    def nominal(omega: Floats) -> Complexes:
        return level / (1 + 1j * omega / corner)

    bins = FrequencyBins.covering(2 * np.pi * level, 5 * corner)
    noise = Noise.of(Given(lambda omega: nominal(omega).real))
    exact, comb = _expectations(Response(sequences, bins), noise, shots), find_comb(sequences, ("x1", "xy"))
    table = Table.of([coefficients(sequence, exact) for sequence in comb.sequences])
    skewed = Response(comb.sequences, bins, amplitude_error=AMPLITUDE_ERROR).second_order(noise)
    plain, moved = comb_spectra(comb, table), comb_spectra(comb, replace(table, values=as_rows(skewed)))
    net_areas = [
        sum(pulse.area for pulse in sequence.pulses) * sequence.repetitions for sequence in sequences
    ]
    expected, figures = [], {"amplitude_turn_rad": AMPLITUDE_ERROR * float(np.abs(net_areas).max())}
    for read, shifted, part in zip(plain, moved, (np.real, np.imag), strict=False):
        quantity, true = read.quantity, part(nominal(read.omega))
        expected.append(Spectrum(quantity, "comb", read.omega, true, read.stderr))
        parts = {
            "shot_error": read.stderr,
            "comb_bias": read.value - true,
            "amplitude_error": shifted.value - read.value,
        }
        figures |= {f"{kind}_{quantity}": _relative(error, true) for kind, error in parts.items()}
    if not quantum:
        return tuple(expected), figures, ()

    omega = sequences[0].fundamental * np.arange(1, harmonics, dtype=np.float64)
    matrix, true = comb_matrix(sequences, omega, "yy", "-").real, _NOMINAL_ASYMMETRY * nominal(omega).real
    errors = np.array([coefficients(sequence, exact).stderr[1, 2] for sequence in sequences])
    stderr = np.linalg.norm(np.linalg.pinv(matrix / errors[:, None]), axis=1)
    expected.append(Spectrum("re_s_minus", "comb", omega, true, stderr))
    figures["shot_error_re_s_minus"] = _relative(stderr, true)
    # The drive's rate sets the frequency that a sequence reads, and the turn that it gains leaves y alone.
    figures["amplitude_error_re_s_minus"] = _relative(
        _NOMINAL_ASYMMETRY * nominal(omega * (1 + AMPLITUDE_ERROR)).real - true, true
    )
    return tuple(expected), figures, (labelled("G_yy", matrix, sequences, omega / omega[0]),)


def _expectations(response: Response, noise: Noise, shots: int) -> Measurements:
    """What a run would measure on average, with the error bars of this many shots."""
    means = Readout().rows(response, response.generators(noise))[0].values[:-1]
    errors = np.sqrt(binomial_variance(means, np.array(float(shots))))
    rows = []
    for sequence, *own in zip(response.sequences, means, errors, strict=True):
        wanted = required_settings("psd", sequence)
        settings = zip(ALL_SETTINGS, *own, strict=True)
        rows += [
            Expectation(sequence.name, *setting, *read) for setting, *read in settings if setting in wanted
        ]
    return Measurements(rows)


def _relative(error: Floats, true: Floats) -> float:
    return float(np.linalg.norm(error) / np.linalg.norm(true))
