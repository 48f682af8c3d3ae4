"""The target `bispectrum`: S̃_zzz and S̃_xzz, and whether the noise is Gaussian."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ccqns_lab.control.filters import train_filter
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.core.records import Check, Diagnostic, Estimate, Series
from ccqns_lab.design.bispectrum_policy import Resampler
from ccqns_lab.design.policy import Policy
from ccqns_lab.estimators.cumulant_comb import CombEstimate, Signals, comb_signals, invert_comb
from ccqns_lab.estimators.cumulants import CumulantFit, Problem, fit_cumulant, shortest_of_each_cycle
from ccqns_lab.estimators.regression import Family, Roots
from ccqns_lab.estimators.residual_generators import ResidualGenerators
from ccqns_lab.forward.bispectrum import CHANNELS, Grid, sequence_count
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
from ccqns_lab.theory.rules import filter_weights

_FEWEST_HARMONICS = 4
_POOR_ACCURACY = 0.2
_USUAL_SHOTS = 10**6

_DOUBTFUL = 1e-3
# Past these, the orders that are left out are no longer small: their share of the third order, and the
# fourth order's share of the second.
_LARGE_TRUNCATION, _LARGE_FOURTH = 0.1, 0.12


def with_bispectrum(
    second_order: Result,
    sequences: Sequence[PulseSequence],
    measurements: Measurements,
    options: AnalysisOptions,
) -> tuple[Result, list[Policy]]:
    """Add the bispectrum to an analysis of S̃⁽⁺⁾. The detuning is fitted again, apart from the third order."""
    base = _base_sequences(sequences)
    grid = _grid(base)
    basis = LagBasis.around(grid.top, 14 + 4 * grid.harmonics)
    residuals = ResidualGenerators(sequences, measurements, second_order)
    fit = fit_third_order(residuals, basis)
    result = _with_continuous(second_order, residuals, grid, basis, fit)

    signals = comb_signals(residuals, fit, basis, "++", CHANNELS, options.logarithm)
    on_comb = signals.select([sequence in base and sequence.drives_y_only for sequence in signals.sequences])
    if (grid := _invertible(grid, on_comb)).harmonics < 2:
        reason = "Too few periodic trains of y pulses share a cycle time to form a comb for the bispectrum."
        skipped = (Check(name, "skipped", reason) for name in ("zzz_against_xzz", "kramers_kronig_xzz"))
        return replace(result, checks=(*result.checks, *skipped)), []
    result, comb = _with_comb(result, on_comb, grid, basis, fit)
    shots = int(np.median([measurements.grid(each.name).shots.max() for each in base])) or _USUAL_SHOTS
    resampler = Resampler(grid, basis, fit.posterior, signals, base[0], shots)
    result, policy = resampler.refine(result, comb)
    return result, [policy]


def _with_continuous(
    result: Result, residuals: ResidualGenerators, grid: Grid, basis: LagBasis, fit: CumulantFit
) -> Result:
    values, stderr = fit.posterior.read(grid.readout(basis.spectrum, basis.spectrum))
    orders, orders_plot = orders_check(residuals, fit)
    finding = fit.finding(
        "non_gaussian",
        found="This noise is not Gaussian: its third cumulant differs from zero",
        absent="The data agree with Gaussian noise: they show no third cumulant",
    )
    warnings = result.warnings
    error = np.linalg.norm(stderr) / np.linalg.norm(values)
    if fit.detected and error > _POOR_ACCURACY:
        warnings += (
            f"These data fix the bispectrum only to {error:.0%}. Design sequences for it, or add shots.",
        )
    elif not fit.detected and len(residuals.sequences) < grid.domains[1].size:
        warnings += (
            f"{len(residuals.sequences)} sequences say little about the {grid.domains[1].size} unknowns of "
            "the bispectrum, so they can miss non-Gaussian noise. Design sequences for this target.",
        )
    significance = Estimate(fit.sigma, 1.0, "σ")
    return replace(
        result,
        target="bispectrum",
        spectra=result.spectra + grid.spectra("continuous", values, stderr),
        checks=(*result.checks, finding, orders, fit.back_action.check(detected=fit.detected)),
        warnings=warnings,
        estimates={
            **result.estimates,
            "detuning_hz": fit.detuning_hz,
            "non_gaussian_significance_sigma": significance,
        },
        diagnostics=(*result.diagnostics, orders_plot),
        model=residuals.model.with_statics(detuning=-2 * np.pi * fit.detuning_hz.value),
    )


def _base_sequences(sequences: Sequence[PulseSequence]) -> list[PulseSequence]:
    """The first round's trains of the commonest cycle time, each at its fewest repetitions."""
    first = [
        sequence for sequence in sequences if not (sequence.purpose.round or sequence.purpose.is_holdout)
    ]
    first = first or list(sequences)
    cycle = Counter(each.cycle for each in first).most_common(1)[0][0]
    return [each for each in shortest_of_each_cycle(first) if each.cycle == cycle]


def _grid(base: Sequence[PulseSequence]) -> Grid:
    """As many harmonics as a design with this many sequences has."""
    wider = range(_FEWEST_HARMONICS + 1, caps.BISPECTRUM_HARMONICS + 1)
    return Grid(
        base[0].fundamental, _FEWEST_HARMONICS + sum(sequence_count(each) <= len(base) for each in wider)
    )


def _invertible(grid: Grid, signals: Signals) -> Grid:
    """The grid, narrowed until the signals outnumber its unknowns and the detuning."""
    while grid.harmonics > 1 and grid.stages[-1].stop >= signals.values.size:
        grid = replace(grid, harmonics=grid.harmonics - 1)
    return grid


def _with_comb(
    result: Result, signals: Signals, grid: Grid, basis: LagBasis, fit: CumulantFit
) -> tuple[Result, CombEstimate]:
    """The stages are Re S̃_zzz, Im S̃_zzz, Re S̃_xzz and Im S̃_xzz. The mean of B is free throughout."""
    matrix = grid.matrix(signals.sequences)
    areas = np.array([train_filter(sequence, 0.0).real for sequence in signals.sequences])
    mean = np.concatenate([areas @ filter_weights(channel[0], channel[1], "").real for channel in CHANNELS])
    readout = grid.readout(basis.spectrum, basis.spectrum)
    comb = invert_comb(
        signals, matrix, readout, fit, grid.stages, mean[:, None] / signals.sequences[0].duration
    )
    return replace(
        result,
        spectra=result.spectra + grid.spectra("comb", comb.values, comb.stderr),
        checks=(*result.checks, projection_check(grid, comb)),
        matrices=result.matrices + grid.labelled(matrix, signals.sequences),
    ), comb


def fit_third_order(residuals: ResidualGenerators, basis: LagBasis) -> CumulantFit:
    """Fit ⟨[[B1,B2]₊,B3]₊⟩ over the lags t1 − t2 and t2 − t3, with a prior tuned along each.

    The rows that measure y hold ⟨[[B1,B2]₋,B3]₋⟩ too, so that is fitted alongside. For classical noise the
    evidence switches it off, and those rows count in full.
    """

    def roots(shape: Floats) -> list[Roots]:
        first, second = (tuned_covariance(basis, word) for word in np.split(shape, 2))
        either = root_of(first + second)
        return [(root_of(first), root_of(second)), (either, either)]

    starts = np.array([np.append(start, [start[0], *SHAPE_CENTRE[1:]]) for start in shape_starts(12)])
    family = Family(roots, np.tile(SHAPE_CENTRE, 2), np.tile(SHAPE_WIDTH, 2), starts)
    broad = root_of(broad_covariance(basis))
    needed = "y+ and y- measured along x and z, for the bispectrum"
    return fit_cumulant(residuals, basis, Problem(["++", "--"], family, [(broad, broad)] * 2, needed))


def projection_check(grid: Grid, comb: CombEstimate) -> Check:
    """S̃_zzz must be the mean of S̃_xzz over the three cyclic orders. The comb measures them apart."""
    zzz, xzz = grid.domains
    place = {tuple(point): index for index, point in enumerate(xzz.lattice)}
    triads = np.column_stack([zzz.points, -zzz.points.sum(axis=1)])
    cyclic = [
        xzz.expansion[[place[tuple(each)] for each in np.roll(triads, turn, axis=1)]] for turn in range(3)
    ]
    difference = np.hstack([np.eye(zzz.size), -zzz.unknowns(np.mean(cyclic, axis=0))])
    residual = difference @ comb.values
    chi2 = float(residual @ np.linalg.solve(difference @ comb.covariance @ difference.T, residual))
    p_value = float(chdtrc(zzz.size, chi2))
    figures = {"chi2": chi2, "degrees_of_freedom": zzz.size, "p_value": p_value}
    score = f"χ² is {chi2:.1f} for {zzz.size} values"
    if p_value > _DOUBTFUL:
        return Check(
            "zzz_against_xzz", "pass", f"S̃_zzz agrees with the cyclic mean of S̃_xzz: {score}.", figures
        )
    message = (
        f"S̃_zzz disagrees with the cyclic mean of S̃_xzz: {score}. Higher orders, noise on another axis "
        "or distorted pulses can cause this."
    )
    return Check("zzz_against_xzz", "warn", message, figures)


def orders_check(residuals: ResidualGenerators, fit: CumulantFit) -> tuple[Check, Diagnostic]:
    """The size of each order's term in the logarithm of the map, as a root mean square over the trains.

    The fourth is that of Gaussian noise, and what the fitted S̃⁽⁺⁾ fails to explain in the decays.
    """
    trains = residuals.response.trains
    turns = [2 * np.pi * fit.detuning_hz.value * np.linalg.norm(train.area) for train in trains]
    fourth = np.hypot(np.abs(residuals.fourth).max(axis=(1, 2)), residuals.misfit * residuals.decays)
    terms = (turns, residuals.decays, np.abs(fit.signals).max(axis=1), fourth)
    sizes = np.sqrt(np.mean(np.square(terms), axis=1))
    figures = {f"order_{order}": float(size) for order, size in enumerate(sizes, 1)}
    listed = "Orders 1 to 4 have the sizes " + ", ".join(f"{size:.2g}" for size in sizes)
    series = Series("size", np.arange(1.0, 5.0), sizes)
    plot = Diagnostic(
        "orders", "Sizes of successive orders", "Order", "Term in the logarithm (rms)", (series,), log_y=True
    )
    figures["truncation"] = fit.truncation
    if sizes[3] > _LARGE_FOURTH * sizes[1]:
        advice = "The fourth is too large to trust a series that stops at the third. Use fewer repetitions."
    elif fit.detected and fit.truncation > _LARGE_TRUNCATION:
        advice = (
            "The noise is so far from Gaussian that the fifth may shift the bispectrum by "
            f"{fit.truncation:.0%}, which the error bars allow for."
        )
    else:
        return Check("orders", "pass", f"{listed}, so the series can stop at the third.", figures), plot
    return Check("orders", "warn", f"{listed}. {advice}", figures), plot
