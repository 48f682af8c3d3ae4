"""The target `quantum`: S̃⁽⁻⁾ beside S̃⁽⁺⁾, and whether the bath is classical."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ccqns_lab.analysis.options import AnalysisOptions
from ccqns_lab.analysis.result import Check, CombMatrix, Estimate, Result, Spectrum
from ccqns_lab.arrays import Floats
from ccqns_lab.comb.kramers_kronig import conjugate_part
from ccqns_lab.comb.matrices import comb_matrix, labelled
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.cumulants.basis import LagBasis
from ccqns_lab.cumulants.comb import Signals, comb_signals, invert_comb
from ccqns_lab.cumulants.departures import Departures
from ccqns_lab.cumulants.fit import (
    SIGNIFICANT,
    CumulantFit,
    back_action_check,
    fit_cumulant,
    shortest_of_each_cycle,
)
from ccqns_lab.cumulants.priors import (
    SHAPE_CENTRE,
    SHAPE_WIDTH,
    broad_covariance,
    root_of,
    shape_starts,
    tuned_covariance,
)
from ccqns_lab.cumulants.regression import Family, Posterior
from ccqns_lab.measurements import Measurements
from ccqns_lab.quantum.temperature import thermometry

_BASIS_SIZES = (64, 200)


def analyze_quantum(
    sequences: Sequence[PulseSequence],
    measurements: Measurements,
    options: AnalysisOptions,
    *,
    second_order: Result,
) -> Result:
    """Add the commutator spectrum to an analysis of S̃⁽⁺⁾.

    A bath that does not commute with itself pumps the qubit: it shifts the Bloch vector along y(t1) × y(t2),
    which no classical noise does. For y pulses that is I_{y,y}.
    """
    departures = Departures(sequences, measurements, second_order)
    basis = _basis(departures)
    family = Family(
        lambda shape: [(root_of(tuned_covariance(basis, shape, sine=True)),)],
        SHAPE_CENTRE,
        SHAPE_WIDTH,
        shape_starts(24),
    )
    fit = fit_cumulant(departures, basis, ["-"], family, [(root_of(broad_covariance(basis, sine=True)),)])
    spectra = _continuous(basis, fit.posterior, second_order.spectrum().omega)

    teeth = [
        each.omega
        for each in second_order.spectra
        if (each.quantity, each.estimator) == ("re_s_plus", "comb")
    ]
    omega = teeth[0][teeth[0] > 0] if teeth else np.zeros(0)
    signals = comb_signals(departures, fit.nuisance, basis, "-", ["yy"], options.logarithm)
    matrices: tuple[CombMatrix, ...] = ()
    if signals is not None and len(omega) > 1:
        comb, matrices = _comb(
            signals.select(shortest_of_each_cycle(signals.sequences)), omega, basis, fit.posterior
        )
        spectra += comb
    else:
        omega = np.linspace(0, 2 * basis.scale, 9)[1:]
    ratio, temperatures = thermometry(
        omega, *fit.posterior.read(-basis.spectrum(omega).imag.T), departures.model
    )
    return replace(
        second_order,
        target="quantum",
        spectra=second_order.spectra + spectra,
        checks=(*second_order.checks, _classicality(fit), back_action_check(fit)),
        estimates={
            **second_order.estimates,
            **_estimates(fit),
            **(temperatures if fit.sigma > SIGNIFICANT else {}),
        },
        matrices=second_order.matrices + matrices,
        diagnostics=second_order.diagnostics + ratio,
    )


def _basis(departures: Departures) -> LagBasis:
    """Centred on the band that the trains probe, and fine enough for the gaps between their filters."""
    peaks = [each.weight_quantile(0.5) for each in departures.response.trains]
    scale = max(float(np.quantile(peaks, 0.8)) / 1.5, departures.response.cells.resolution)
    return LagBasis.around(scale, int(np.clip(6 * len(peaks), *_BASIS_SIZES)))


def _continuous(basis: LagBasis, posterior: Posterior, omega: Floats) -> tuple[Spectrum, ...]:
    shapes = 1j * basis.spectrum(omega).T
    return tuple(
        Spectrum(quantity, "continuous", omega, *posterior.read(part))
        for quantity, part in (("re_s_minus", shapes.real), ("im_s_minus", shapes.imag))
    )


def _comb(
    signals: Signals, omega: Floats, basis: LagBasis, posterior: Posterior
) -> tuple[tuple[Spectrum, ...], tuple[CombMatrix, ...]]:
    """Re S̃⁽⁻⁾ at the teeth, and the Im S̃⁽⁻⁾ that Kramers–Kronig infers from it. No filter sees the latter."""
    matrix = comb_matrix(signals.sequences, omega, "yy", "-").real
    readout = (1j * basis.spectrum(omega)).real.T
    real = invert_comb(signals, matrix, readout, posterior)
    at = np.append(0, omega)
    imaginary, slopes = conjugate_part(omega, real.values, at, parity=-1)
    # The same rule, tried on the continuous fit, shows what the interpolant and its tail miss.
    missed = posterior.read(slopes @ readout - basis.spectrum(at).real.T)
    stderr = np.sqrt(slopes**2 @ real.stderr**2 + np.sum(np.square(missed), axis=0))
    spectra = (
        Spectrum("re_s_minus", "comb", omega, real.values, real.stderr),
        Spectrum("im_s_minus", "kk", at, imaginary, stderr),
    )
    return spectra, (labelled("G_yy", matrix, signals.sequences, omega / omega[0]),)


def _estimates(fit: CumulantFit) -> dict[str, Estimate]:
    estimates = {"quantum_significance_sigma": Estimate(fit.sigma, 1.0, "σ")}
    if fit.back_action is not None and fit.sigma > SIGNIFICANT:
        estimates["back_action_loss"] = fit.back_action
    return estimates


def _classicality(fit: CumulantFit) -> Check:
    """A finding and not a fault, so it passes either way."""
    quantum = fit.sigma > SIGNIFICANT
    message = (
        f"This bath is not classical: its commutator spectrum differs from zero at {fit.sigma:.1f}σ."
        if quantum
        else f"The data agree with a classical bath: the commutator spectrum is zero to within {fit.sigma:.1f}σ."
    )
    figures = {"significance_sigma": fit.sigma, "p_value": fit.p_value, "detected": float(quantum)}
    return Check("quantum_bath", "pass", message, figures)
