"""The frequency comb of arXiv:2604.07682: its spectra, scores and checks, round by round.

The comb takes each filter for a few sharp teeth, so it is biased even with unlimited shots. Its checks
therefore look only at what the continuous fit's background leaves unexplained. That fit also gives it the
branch of each logarithm, and the detuning, T1 and amplitude error to take out.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import REFERENCE, Measurements
from ccqns_lab.core.options import Logarithm
from ccqns_lab.core.records import Check, Estimate, Iteration, Spectrum
from ccqns_lab.estimators.bloch import Calibration, bloch_map, calibrate
from ccqns_lab.estimators.coefficients import by_axis, coefficients_of, rotation_vector, warnings_about
from ccqns_lab.estimators.comb import Comb, NoComb, find_comb
from ccqns_lab.estimators.comb_inversion import (
    Samples,
    Table,
    as_rows,
    comb_spectra,
    invert_imaginary,
    invert_real,
)
from ccqns_lab.estimators.comb_scores import (
    DETERMINISTIC,
    STATISTICAL,
    Scores,
    cross_channel_check,
    kramers_kronig_check,
)
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.forward.bloch_maps import Response
from ccqns_lab.forward.comb import comb_matrices
from ccqns_lab.forward.readout import Readout
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.noise import STATIC_PARAMETERS, Noise
from ccqns_lab.theory.kramers_kronig import conjugate_part

NEAR = 0.75
"""A resampled point belongs to a line within this share of the comb spacing."""

_CHANNEL_PAIRS = (("x1", "xy"), ("z1", "zy"))
# From how many standard errors on a static term is taken out of the comb's spectra.
_SIGNIFICANT = {"detuning": 2.0, "relaxation": 4.0, "amplitude_error": 4.0, "static_variance": 2.0}
# An effect on the coefficients below this is within what higher orders can feign.
_SLIGHT = 0.01
# Data that no spectrum explains can predict coefficients whose exponential overflows.
_WILD = 20.0
_TAILS = np.geomspace(0.05, 10, 16)  # Of the highest harmonic.
_UNEVEN = "The errors that differ between trains explain this: the comb takes their rotations for Im S̃⁽⁺⁾."
_LINES = "The lines that were found explain this: without them the check does not fail."


@dataclass(frozen=True, eq=False)
class Pass:
    """The scores of the comb as far as it is resampled, with some of a fit's lines taken as known.

    Attributes:
        known: The indices of those lines in the fit.
        rest: The table without them, and without the bias of a logarithm by axis.
        unexplained: The table less all that the background and those lines predict.
        rms: Of the sampled Re S̃⁽⁺⁾.
    """

    comb: Comb
    fit: Fit
    known: tuple[int, ...]
    rest: Table
    unexplained: Floats
    scores: Scores
    rms: float


class Survey:
    """The comb of the sequences in a fit, and the coefficients that they measured.

    Raises:
        NoComb: If the sequences form no comb.
    """

    def __init__(self, fit: Fit, measurements: Measurements, logarithm: Logarithm) -> None:
        if (part := fit.part(TomographyLikelihood)) is None:
            raise NoComb("A comb needs tomography after pulse trains, but there is none.")
        self.fit, (self.data, self._rows, nuisance), self.measurements = fit, part, measurements
        self.trigger = STATISTICAL if measurements.are_counts else DETERMINISTIC
        readout, sequences = Readout(*nuisance[:3]), self.data.sequences
        calibration = (
            calibrate(measurements) if REFERENCE in measurements else Calibration(contrast=readout.contrast)
        )
        grids = {
            sequence: measurements.grid(sequence.name)
            for sequence in sequences
            if not sequence.purpose.is_holdout
        }
        principal = {
            each: coefficients_of(each, bloch_map(each, grid, calibration), logarithm, np.zeros(3))
            for each, grid in grids.items()
        }
        channels = max(_CHANNEL_PAIRS, key=lambda pair: sum(each.has(*pair) for each in principal.values()))
        usable = [each for each, read in principal.items() if read.has(*channels)]
        if len(usable) < len(principal) / 2:
            raise NoComb(
                "The comb needs at least the preparations x+ and z+, each measured along x, but "
                f"{len(principal) - len(usable)} of the {len(principal)} sequences have too few settings."
            )
        self.comb = find_comb(usable, channels)

        fitted = self.data.response
        self._ideal = (
            Response(sequences, fitted.bins)
            if any(fitted.frame.values()) or fitted.grid or fitted.draws
            else fitted
        )
        self._picked = [sequences.index(sequence) for sequence in self.comb.sequences]
        by_static = as_rows(self._ideal.static_generators[self._picked].transpose(0, 2, 3, 1))
        self.removed = dict(_mattering(fit, by_static))
        generators = self._generators(fit.noise)
        shifts = np.zeros((len(sequences), 18))
        if self.removed:
            with_statics = readout.rows(fitted, fitted.generators(fit.noise), fit.noise)[0].values[:-1]
            shifts = readout.rows(self._ideal, generators)[0].values[:-1] - fitted.mean(
                with_statics, fit.noise
            )
        measured = []
        for sequence, index in zip(self.comb.sequences, self._picked, strict=True):
            grid, turn, read = grids[sequence], rotation_vector(generators[index]), principal[sequence]
            if self.removed or np.linalg.norm(turn) > np.pi / 4:
                grid = replace(grid, mean=grid.mean + shifts[index].reshape(6, 3))
                read = coefficients_of(sequence, bloch_map(sequence, grid, calibration), logarithm, turn)
            measured.append(read)
        table, self._warnings = Table.of(measured), warnings_about(measured)
        doubt = by_static * [
            self.removed[name].stderr if name in self.removed else 0 for name in STATIC_PARAMETERS
        ]
        self.table = replace(table, covariance=table.covariance + doubt @ doubt.T)

    def as_of(self, last_round: int) -> tuple[Comb, Fit]:
        """The comb and the fit from the data up to that adaptive round."""
        resamples = tuple(
            resample for resample in self.comb.resamples if resample.sequence.purpose.round <= last_round
        )
        later = self.data.rows_of(
            {sequence.name for sequence in self.data.sequences if sequence.purpose.round > last_round}
        )
        fit = self.fit.without(self._rows[later]) if later.size else self.fit
        return replace(self.comb, resamples=resamples), fit

    def scored(self, comb: Comb, fit: Fit, known: Collection[int] = ()) -> Pass:
        noise, table = fit.noise, self.table
        hidden = [index for index in range(len(noise.lines)) if index not in known]
        smooth = self._generators(noise.without_lines(range(len(noise.lines))))[self._picked]
        explained = self._generators(noise.without_lines(hidden))[self._picked] if known else smooth
        unexplained = table.values - self._as_read(explained)
        rest = replace(table, values=unexplained + as_rows(smooth))
        if not known and table.by_axis.any():
            # What a logarithm by axis makes of the hidden lines is no sign of them.
            whole = self._generators(noise)[self._picked]
            rest = replace(table, values=table.values - self._as_read(whole) + as_rows(whole))
            unexplained = rest.values - as_rows(smooth)
        centers = np.array([noise.line(index)[0] for index in range(len(noise.lines))]) / comb.fundamental
        # A line stands in for the points that resampled it, so the interpolant is rebuilt without them.
        others = [
            resample
            for resample in comb.resamples
            if (np.abs(centers[list(known)] - resample.position) >= NEAR).all()
        ]
        rms = invert_real(comb, table).rms(table)
        scores = Scores.of(
            replace(comb, resamples=tuple(others)), rest, unexplained, centers[hidden], self.trigger, rms
        )
        return Pass(comb, fit, tuple(known), rest, unexplained, scores, rms)

    def result(self) -> Result:
        """When another policy leads. The first round's score is the paper's, and later ones know lines."""
        rounds = sorted({sequence.purpose.round for sequence in self.data.sequences})
        passes: list[Pass] = []
        for number in rounds:
            comb, fit = self.as_of(number)
            passes.append(self.scored(comb, fit, range(len(fit.noise.lines)) if passes else ()))
        added = (
            [sequence.name for sequence in self.data.sequences if sequence.purpose.round == n]
            for n in [*rounds[1:], -1]
        )
        pairs = zip(passes, added, strict=True)
        return self.described(
            passes[-1], *(each.scores.iteration(f"measure {', '.join(names)}") for each, names in pairs)
        )

    def causes(self) -> dict[str, str]:
        """For each check that something in the continuous fit would account for, what that is."""
        if self.data.varied:
            return dict.fromkeys(("kramers_kronig", "cross_channel"), _UNEVEN)
        if not (lines := range(len(self.fit.noise.lines))):
            return {}
        return {
            check.name: _LINES
            for check in _checks(self.scored(self.comb, self.fit, lines))
            if check.verdict != "fail"
        }

    def described(self, last: Pass, *iterations: Iteration) -> Result:
        comb, estimates = last.comb, {"comb_leakage_bias": Estimate(self.leakage_bias(), 0.0)}
        if any(np.linalg.norm(self._ideal.trains[i].area) > 0.01 * comb.duration for i in self._picked):
            estimates["comb_detuning_hz"] = self.fit.estimate({"detuning": -1 / (2 * np.pi)}, "Hz")
        return Result(
            target="psd",
            status="converged",
            spectra=comb_spectra(comb, self.table) + _inferred_spectra(last),
            checks=_checks(last),
            iterations=iterations,
            warnings=(*self._warnings, *self._corrections()),
            estimates=estimates,
            matrices=comb_matrices(comb.base, comb.fundamental, comb.real, comb.imaginary, comb.channels),
        )

    def leakage_bias(self) -> float:
        """The share of the comb's Re S̃⁽⁺⁾, in the L2 norm, that leaks in from above its highest harmonic."""
        comb, table, bins = self.comb, self.table, self._ideal.bins
        beyond = self.fit.noise.on_bins(bins)[0] * (bins.centres > (comb.real[-1] + 0.5) * comb.fundamental)
        real = invert_real(comb, table).at(comb.real)
        leaked = real.operator @ as_rows((self._ideal.kernel() @ beyond).reshape(-1, 3, 3)[self._picked])
        return float(np.linalg.norm(leaked) / (np.linalg.norm(real.values(table)) + 1e-300))

    def moved_most(self, shaped: Pass) -> tuple[PulseSequence, np.ndarray]:
        """The base sequence whose rotation the known lines move most, and its rows in the fit."""
        rows = self.table.rows(self.comb.channels[1], self.comb.base)
        sequence = self.comb.base[int(np.abs(self.table.values - shaped.rest.values)[rows].argmax())]
        return sequence, self._rows[self.data.rows_of({sequence.name})]

    def _generators(self, noise: Noise) -> Floats:
        """In the frames of the ideal control, without the static terms that are taken out."""
        as_fitted = noise is self.fit.noise and self._ideal is self.data.response and not self.removed
        noise = noise.with_statics(**dict.fromkeys(self.removed, 0.0))
        return (self._ideal if as_fitted else self._ideal.with_higher_orders(noise)).generators(noise)

    def _as_read(self, generators: Floats) -> Floats:
        """The table's rows for these generators, through the logarithm that each sequence used."""
        if self.table.by_axis.any():
            read = by_axis(expm(np.clip(generators, -_WILD, _WILD))[:, :3])
            generators = np.where(self.table.by_axis[:, None, None], read, generators[:, :3])
        return as_rows(generators)

    def _corrections(self) -> Iterator[str]:
        """What was taken out, and what else could look the same."""
        if (rate := self.removed.get("relaxation")) and rate.value > 0 and rate.stderr:
            calibrated = REFERENCE in self.measurements
            mimic = "Noise on another axis" if calibrated else "Readout errors without reference rows"
            yield (
                f"Part of the decay looks like a T1 of {1e6 / rate.value:.3g} µs, and the comb's Re S⁺ is "
                f"corrected for it. {mimic} would look the same."
            )
        if error := self.removed.get("amplitude_error"):
            yield (
                f"The drive seems {error.value:+.2%} off, and the comb's Im S⁺ is corrected for it. "
                "Strong noise above the band would look the same."
            )


def _checks(scored: Pass) -> tuple[Check, Check]:
    return (
        kramers_kronig_check(scored.scores, scored.rms),
        cross_channel_check(scored.comb, scored.rest, scored.unexplained, scored.rms),
    )


def _mattering(fit: Fit, by_static: Floats) -> Iterator[tuple[str, Estimate]]:
    for name, sigmas in _SIGNIFICANT.items():
        estimate = fit.estimate({name: 1})
        effect = abs(estimate.value) * np.abs(by_static[:, STATIC_PARAMETERS.index(name)]).max()
        # A detuning turns y out of the plane, which the table does not hold, and harms at second order.
        if abs(estimate.value) > sigmas * estimate.stderr and (effect > _SLIGHT or name == "detuning"):
            yield name, estimate


def _inferred_spectra(scored: Pass) -> tuple[Spectrum, ...]:
    """Each part from the other. The known lines are left out of the transform, as their own is exact."""
    comb, rest, noise = scored.comb, scored.rest, scored.fit.noise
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
        for index in scored.known:
            values = (
                values
                + (phase * noise.lines[index].causal(noise.values[noise.line_slice(index)], omega)[0]).real
            )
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
