"""The target `bispectrum`: S̃_zzz and S̃_xzz, and whether the noise is Gaussian."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ccqns_lab import caps
from ccqns_lab.analysis.naming import is_holdout, round_of
from ccqns_lab.analysis.options import AnalysisOptions
from ccqns_lab.analysis.result import Check, Estimate, Result
from ccqns_lab.bispectrum.checks import orders_check, projection_check
from ccqns_lab.bispectrum.continuous import fit_third_order
from ccqns_lab.bispectrum.loop import Resampler
from ccqns_lab.bispectrum.projections import CHANNELS, Grid, sequence_count
from ccqns_lab.control.filters import train_filter
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.cumulants.back_action import shortest_of_each_cycle
from ccqns_lab.cumulants.basis import LagBasis
from ccqns_lab.cumulants.comb import CombEstimate, Signals, comb_signals, invert_comb
from ccqns_lab.cumulants.departures import Departures
from ccqns_lab.cumulants.fit import CumulantFit
from ccqns_lab.measurements import Measurements
from ccqns_lab.theory.rules import filter_weights

_FEWEST_HARMONICS = 4
_POOR_ACCURACY = 0.2
_USUAL_SHOTS = 10**6


def analyze_bispectrum(
    sequences: Sequence[PulseSequence],
    measurements: Measurements,
    options: AnalysisOptions,
    *,
    second_order: Result,
) -> Result:
    """Add the bispectrum to an analysis of S̃⁽⁺⁾. The detuning is fitted again, apart from the third order."""
    base = _base_sequences(sequences)
    grid = _grid(base)
    basis = LagBasis.around(grid.top, 14 + 4 * grid.harmonics)
    departures = Departures(sequences, measurements, second_order)
    fit = fit_third_order(departures, basis)
    result = _with_continuous(second_order, departures, grid, basis, fit)

    signals = comb_signals(departures, fit, basis, "++", CHANNELS, options.logarithm)
    on_comb = signals.select([each in base and each.drives_y_only for each in signals.sequences])
    if (grid := _invertible(grid, on_comb)).harmonics < 2:
        reason = "Too few periodic trains of y pulses share a cycle time to form a comb for the bispectrum."
        skipped = (Check(name, "skipped", reason) for name in ("zzz_against_xzz", "kramers_kronig_xzz"))
        return replace(result, checks=(*result.checks, *skipped))
    result, comb = _with_comb(result, on_comb, grid, basis, fit)
    shots = int(np.median([measurements.grid(each.name).shots.max() for each in base])) or _USUAL_SHOTS
    resampler = Resampler(grid, basis, fit.posterior, signals, base[0], shots)
    return resampler.refine(result, comb, sequences, options)


def _with_continuous(
    result: Result, departures: Departures, grid: Grid, basis: LagBasis, fit: CumulantFit
) -> Result:
    values, stderr = fit.posterior.read(grid.readout(basis.spectrum, basis.spectrum))
    orders, orders_plot = orders_check(departures, fit)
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
    elif not fit.detected and len(departures.sequences) < grid.domains[1].size:
        warnings += (
            f"{len(departures.sequences)} sequences say little about the {grid.domains[1].size} unknowns of "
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
        model=departures.model.with_statics(detuning=2 * np.pi * fit.detuning_hz.value),
    )


def _base_sequences(sequences: Sequence[PulseSequence]) -> list[PulseSequence]:
    """The first round's trains of the commonest cycle time, each at its fewest repetitions."""
    first = [each for each in sequences if not (round_of(each.name) or is_holdout(each.name))]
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
    areas = np.array([train_filter(each, 0.0).real for each in signals.sequences])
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
