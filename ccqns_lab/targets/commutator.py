"""The target `quantum`: S̃⁽⁻⁾ beside S̃⁽⁺⁾, and whether the bath is classical."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.constants import hbar, k

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.core.records import Diagnostic, Estimate, Series, Spectrum
from ccqns_lab.estimators.cumulant_comb import Signals, comb_signals, invert_comb
from ccqns_lab.estimators.cumulants import CumulantFit, Problem, fit_cumulant
from ccqns_lab.estimators.regression import Family, Roots
from ccqns_lab.estimators.residual_generators import ResidualGenerators
from ccqns_lab.forward.comb import comb_matrix, labelled
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.cumulants import (
    SHAPE_CENTRE,
    SHAPE_WIDTH,
    LagBasis,
    broad_covariance,
    root_of,
    shape_starts,
    tuned_covariance,
)
from ccqns_lab.theory.kramers_kronig import conjugate_part

_BASIS_SIZES = (64, 200)

_RESOLVED = 3.0


def with_commutator(
    second_order: Result,
    sequences: Sequence[PulseSequence],
    measurements: Measurements,
    options: AnalysisOptions,
) -> Result:
    """Add the commutator spectrum to an analysis of S̃⁽⁺⁾.

    A bath that does not commute with itself pumps the qubit: it shifts the Bloch vector along y(t1) × y(t2),
    which no classical noise does. For y pulses that is I_{y,y}.
    """
    residuals = ResidualGenerators(sequences, measurements, second_order)
    basis = _basis(residuals)
    fit = fit_cumulant(residuals, basis, _problem(basis))
    finding = fit.finding(
        "quantum_bath",
        found="This bath is not classical: its commutator spectrum differs from zero",
        absent="The data agree with a classical bath: they show no commutator spectrum",
    )
    teeth = _teeth(second_order)
    omega = teeth if teeth.size else np.linspace(0, 2 * basis.scale, 9)[1:]
    minus = fit.posterior.read(_shapes(basis, omega).real)
    plots, temperatures = thermometry(omega, *minus, residuals.model, detected=fit.detected)
    result = replace(
        second_order,
        target="quantum",
        spectra=second_order.spectra + _continuous(basis, fit, second_order.spectrum().omega),
        checks=(*second_order.checks, finding, fit.back_action.check(detected=fit.detected)),
        estimates={
            **second_order.estimates,
            "quantum_significance_sigma": Estimate(fit.sigma, 1.0, "σ"),
            **temperatures,
        },
        diagnostics=second_order.diagnostics + plots,
    )
    signals = comb_signals(residuals, fit, basis, "-", ["yy"], options.logarithm)
    if not 2 <= len(teeth) <= len(signals.sequences):
        warning = "Too few periodic trains form a comb for S̃⁽⁻⁾, so it has only the continuous estimate."
        return replace(result, warnings=(*result.warnings, warning))
    return _with_comb(result, signals, teeth, basis, fit)


def _basis(residuals: ResidualGenerators) -> LagBasis:
    """Centred on the band that the trains probe, and fine enough for the gaps between their filters."""
    peaks = [train.weight_quantile(0.5) for train in residuals.response.trains]
    scale = max(float(np.quantile(peaks, 0.8)) / 1.5, residuals.response.bins.resolution)
    return LagBasis.around(scale, int(np.clip(6 * len(peaks), *_BASIS_SIZES)))


def _problem(basis: LagBasis) -> Problem:
    def roots(shape: Floats) -> list[Roots]:
        return [(root_of(tuned_covariance(basis, shape, sine=True)),)]

    return Problem(
        brackets=["-"],
        family=Family(roots, SHAPE_CENTRE, SHAPE_WIDTH, shape_starts(24)),
        tested=[(root_of(broad_covariance(basis, sine=True)),)],
        needed="two opposite preparations measured along y after finite pulses, for the commutator spectrum",
    )


def _shapes(basis: LagBasis, omega: Floats) -> Complexes:
    """Takes the basis coefficients to S̃⁽⁻⁾(ω). The commutator is i times their real function."""
    return 1j * basis.spectrum(omega).T


def _teeth(second_order: Result) -> Floats:
    """The comb points of S̃⁽⁺⁾ above zero, where Re S̃⁽⁻⁾ vanishes."""
    try:
        omega = second_order.spectrum("re_s_plus", "comb").omega
    except KeyError:
        return np.zeros(0)
    return omega[omega > 0]


def _continuous(basis: LagBasis, fit: CumulantFit, omega: Floats) -> tuple[Spectrum, ...]:
    shapes = _shapes(basis, omega)
    return tuple(
        Spectrum(quantity, "continuous", omega, *fit.posterior.read(part), fit.posterior.resolves(part))
        for quantity, part in (("re_s_minus", shapes.real), ("im_s_minus", shapes.imag))
    )


def _with_comb(result: Result, signals: Signals, omega: Floats, basis: LagBasis, fit: CumulantFit) -> Result:
    """Re S̃⁽⁻⁾ at the teeth, and the Im S̃⁽⁻⁾ that Kramers–Kronig infers from it, as no filter sees that."""
    matrix, readout = comb_matrix(signals.sequences, omega, "yy", "-").real, _shapes(basis, omega).real
    real, at = invert_comb(signals, matrix, readout, fit), np.append(0, omega)
    imaginary, jacobian = conjugate_part(omega, real.values, at, parity=-1)
    # The same rule, tried on the continuous fit, shows what the interpolant and its tail miss.
    biases = (
        *fit.posterior.read(jacobian @ readout - _shapes(basis, at).imag),
        fit.scale_stderr * imaginary,
    )
    stderr = np.sqrt(jacobian**2 @ real.stderr**2 + np.sum(np.square(biases), axis=0))
    spectra = (
        Spectrum("re_s_minus", "comb", omega, real.values, real.stderr),
        Spectrum("im_s_minus", "kk", at, imaginary, stderr),
    )
    drawn = labelled("G_yy", matrix, signals.sequences, omega / omega[0])
    return replace(result, spectra=result.spectra + spectra, matrices=(*result.matrices, drawn))


def effective_temperature(omega: Floats, ratio: Floats, ratio_stderr: Floats) -> tuple[Floats, Floats]:
    """T in kelvin and its standard error, for 0 < |ratio| < 1. It is negative for an inverted bath."""
    half_beta = -np.arctanh(ratio)
    temperature = hbar * omega / (2 * k * half_beta)
    return temperature, np.abs(temperature / half_beta) * ratio_stderr / (1 - ratio**2)


def thermometry(
    omega: Floats, minus: Floats, minus_stderr: Floats, model: NoiseModel, *, detected: bool
) -> tuple[tuple[Diagnostic, ...], dict[str, Estimate]]:
    """Plots of the ratio and the temperature, and the temperatures by frequency.

    Where the ratio cannot be told from 0, the temperature has no upper bound and is left out.
    """
    plus, hertz = model.spectrum(omega).real, omega / (2 * np.pi)
    ratio = minus / plus
    stderr = np.hypot(minus_stderr, ratio * model.spectrum_stderr(omega).real) / plus
    series = Series("measured", hertz / 1e6, -ratio, stderr)
    plots = [Diagnostic("asymmetry", "Spectral asymmetry", "Frequency (MHz)", "−Re S̃⁽⁻⁾/Re S̃⁽⁺⁾", (series,))]
    known = detected & (np.abs(ratio) > _RESOLVED * stderr) & (np.abs(ratio) < 1)
    kelvin, errors = effective_temperature(omega[known], ratio[known], stderr[known])
    if known.any():
        series = Series("measured", hertz[known] / 1e6, kelvin * 1e3, errors * 1e3)
        plots.append(
            Diagnostic(
                "temperature", "Effective temperature", "Frequency (MHz)", "Temperature (mK)", (series,)
            )
        )
    return tuple(plots), {
        f"temperature_at_{frequency:.0f}hz_k": Estimate(float(value), float(error), "K")
        for frequency, value, error in zip(hertz[known], kelvin, errors, strict=True)
    }
