"""One pass of the comb analysis: spectra, scores and checks, with no request for more."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.core.records import Estimate, Line
from ccqns_lab.forward.comb import comb_matrices
from ccqns_lab.inference.comb import Comb, Resample
from ccqns_lab.inference.comb_inversion import invert_real
from ccqns_lab.inference.result import Result
from ccqns_lab.spectra.lines import cell_means
from ccqns_lab.targets.oldcomb.checks import cross_channel_check, kramers_kronig_check
from ccqns_lab.targets.oldcomb.readings import Readings, read_comb
from ccqns_lab.targets.oldcomb.scores import DETERMINISTIC, STATISTICAL, Scores, Trigger
from ccqns_lab.targets.oldcomb.smooth import Smooth, SmoothFit
from ccqns_lab.targets.oldcomb.spectra import comb_spectra, inferred_spectra, parameters_of
from ccqns_lab.targets.oldcomb.statics import describe

_NEAR = 0.75  # Of the comb spacing.


def survey(
    sequences: Sequence[PulseSequence],
    measurements: Measurements,
    options: AnalysisOptions,
    *,
    lines: Sequence[Line] = (),
) -> Result:
    """Invert the comb and check it, with what the given lines explain taken out of the checks.

    Raises:
        NoComb: If the measured sequences form no comb.
    """
    readings = read_comb(sequences, measurements, options.logarithm)
    smooth = Smooth.of(readings.comb, readings.table)
    return Pass.of(readings, smooth, trigger_for(measurements), lines).result(options)


def trigger_for(measurements: Measurements) -> Trigger:
    return STATISTICAL if measurements.are_counts else DETERMINISTIC


def is_near(comb: Comb, resample: Resample, line: Line) -> bool:
    return abs(resample.position - line.center.value / comb.fundamental) < _NEAR


@dataclass(frozen=True, eq=False)
class Pass:
    """The scores of one set of readings, given some lines. `rms` is that of the sampled Re S̃⁽⁺⁾."""

    readings: Readings
    smooth: Smooth
    lines: tuple[Line, ...]
    line_spectrum: Floats
    fit: SmoothFit
    scores: Scores
    rms: float

    @classmethod
    def of(
        cls,
        readings: Readings,
        smooth: Smooth,
        trigger: Trigger,
        lines: Sequence[Line] = (),
        fourth: Floats | float = 0.0,
    ) -> Pass:
        """`fourth` is the fourth order in the table, where that is known."""
        comb, table = readings.comb, readings.table
        spectrum = np.zeros(len(smooth.cells.widths))
        for line in lines:
            spectrum += cell_means(line.shape, parameters_of(line), smooth.cells.edges)[:, 2]
        known = smooth.kernel @ spectrum + fourth
        fit = smooth.fit(table.minus(known), known)
        rms = invert_real(comb, table).rms(table)
        # A line stands in for the points that resampled it, so the interpolant is rebuilt without them.
        others = tuple(
            each for each in comb.resamples if not any(is_near(comb, each, line) for line in lines)
        )
        scores = Scores.of(replace(comb, resamples=others), fit, trigger, rms)
        return cls(readings, smooth, tuple(lines), spectrum, fit, scores, rms)

    def result(self, options: AnalysisOptions) -> Result:
        comb, detuning = self.readings.comb, self.readings.detuning
        table, rest, statics = self.readings.table, self.fit.table, (self.fit.relaxation, self.fit.amplitude)
        for static in statics:
            if static.matters:
                table, rest = static.removed_from(table), static.removed_from(rest)
        estimates = {"leakage_bias": Estimate(self.leakage_bias(), 0.0)}
        if detuning is not None:
            estimates["detuning_hz"] = Estimate(
                detuning.value / (2 * np.pi), detuning.stderr / (2 * np.pi), "Hz"
            )
        return Result(
            target=options.target,
            status="converged",
            spectra=comb_spectra(comb, table) + inferred_spectra(comb, rest, self.lines),
            lines=self.lines,
            checks=(
                kramers_kronig_check(self.scores, self.rms),
                cross_channel_check(comb, self.fit, self.rms),
            ),
            iterations=(self.scores.iteration("stop"),),
            warnings=self.readings.warnings + describe(*statics, calibrated=self.readings.calibrated),
            estimates=estimates,
            matrices=comb_matrices(comb.base, comb.fundamental, comb.real, comb.imaginary, comb.channels),
        )

    def leakage_bias(self) -> float:
        """The share of the comb's Re S̃⁽⁺⁾, in the L2 norm, that leaks in from above its highest harmonic."""
        comb, table, smooth = self.readings.comb, self.readings.table, self.smooth
        beyond = smooth.cells.centres > (comb.real[-1] + 0.5) * comb.fundamental
        real = invert_real(comb, table).at(comb.real)
        leaked = real.operator @ smooth.kernel @ (self.fit.spectrum * beyond)
        return float(np.linalg.norm(leaked) / (np.linalg.norm(real.values(table)) + 1e-300))
