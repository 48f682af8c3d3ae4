"""S̃⁽⁺⁾ from tomography, decays or both: the one fit that every target starts from."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.records import Check, Diagnostic, Estimate, Series, Spectrum
from ccqns_lab.fitting.checks import goodness_check, validity_check
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.holdout import sequence_holdout
from ccqns_lab.fitting.search import ESTABLISHED, Search
from ccqns_lab.forward.readout import Readout
from ccqns_lab.likelihoods.coherences import CoherenceLikelihood
from ccqns_lab.likelihoods.tomography import Assumptions, TomographyLikelihood
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.result import Result
from ccqns_lab.targets.auto import with_ladder, with_record
from ccqns_lab.targets.bands import with_bands
from ccqns_lab.targets.decay import with_decays
from ccqns_lab.targets.resolved import tabulated, weakest_line_plot

_CLEAR = 3.0
_FEW_SEQUENCES = 5
_NEXT_TO_NONE = 0.01
# A decay time that was not measured itself is given if this share of it lies in the resolved band.
_RESOLVED_SHARE = 0.8
# A curve gives a decay time up to this many times its own length.
_EXTRAPOLATED = 3.0
# A train with this |F(0)|/T would show static noise, which decides T2*.
_SEES_STATIC = 0.1
# Below this phase between two switches, a fluctuator acts as any Lorentzian noise does, to its square.
_NARROWED = 0.3

_UNEVEN = (
    "The drive's amplitude differs by about {:.2g}% between trains, as under compression or drift. The error "
    "bars allow for that. The rotations then say less of Im S̃⁽⁺⁾ and of lines between the filters."
)
_DRIFTING = "The detuning differs by about {:.2g} Hz between trains. The error bars allow for that."
_NOTHING_RESOLVED = (
    "The spectrum is resolved almost nowhere. Take more shots, or longer trains if these hardly decay."
)


@dataclass(frozen=True, eq=False)
class PsdFit:
    """A line search, how well it explains the data, and the assumptions that had to go."""

    search: Search
    goodness: Check
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, found: Search) -> PsdFit:
        saturated = 0 < len(found.support) == found.fit.likelihood.most_lines
        return cls(found, goodness_check(found.suspected, saturated=saturated))

    @property
    def passes(self) -> bool:
        return self.goodness.verdict == "pass"

    @property
    def explains(self) -> bool:
        return self.goodness.verdict != "fail"

    @property
    def tomography(self) -> TomographyLikelihood:
        return next(
            each for each in self.search.fit.likelihood.parts if isinstance(each, TomographyLikelihood)
        )

    @property
    def assumptions(self) -> Assumptions:
        return self.tomography.assumptions

    @property
    def evidence(self) -> float:
        return self.search.suspected.evidence

    @property
    def is_past_the_comb(self) -> bool:
        return not (self.assumptions.weak_lines and self.assumptions.no_slow_noise)

    def beats(self, other: PsdFit) -> bool:
        return self.evidence > other.evidence + ESTABLISHED

    def result(self, comb_points: Floats | tuple[()] = (), *, brief: bool = False) -> Result:
        """The spectra, estimates and checks. Its status is left to the verdict."""
        fit = self.search.fit
        size = len(fit.noise.values)
        model = NoiseModel(fit.mean_noise, fit.posterior[1][:size, :size], fit.likelihood.bins)
        spectra = tabulated(model, self.search, comb_points)
        blind = np.mean(np.asarray(spectra[0].resolved)) < _NEXT_TO_NONE
        result = Result(
            target="decay",
            status="converged",
            spectra=spectra,
            lines=self.search.lines,
            checks=(self.goodness,),
            warnings=(*self.warnings, *self.search.doubts(), *([_NOTHING_RESOLVED] if blind else [])),
            estimates=dict(_decay_times(model, fit, spectra[0])),
            model=model,
        )
        result = with_decays(_with_tomography(result, model, self.search, explained=self.explains), fit)
        if self.explains and not fit.part(TomographyLikelihood):
            result = replace(result, estimates={**result.estimates, **dict(_fluctuators(fit))})
        result = with_record(with_ladder(with_bands(result, fit), fit, brief=brief), fit)
        lines = weakest_line_plot(spectra[0], model, log_x=fit.likelihood.spans_decades)
        return replace(result, diagnostics=(*result.diagnostics, lines))


def _with_tomography(result: Result, model: NoiseModel, found: Search, *, explained: bool) -> Result:
    if (part := found.fit.part(TomographyLikelihood)) is None:
        return result
    fit, (data, rows, readout) = found.fit, part
    holdout, diagnostics = sequence_holdout(fit, data, rows)
    estimates = {
        "detuning_hz": fit.estimate({"detuning": -1 / (2 * np.pi)}, "Hz"),
        "relaxation_per_s": fit.estimate({"relaxation": 1}, "1/s"),
        "amplitude_error": fit.estimate({"amplitude_error": 1}),
        "p1_given_0": fit.estimate({"contrast": -0.5, "offset": -0.5}, constant=0.5),
        "p0_given_1": fit.estimate({"contrast": -0.5, "offset": 0.5}, constant=0.5),
    }
    warnings, count = result.warnings, len({replace(each, name="any") for each in data.sequences})
    if spread := data.assumptions.unevenness:
        estimates["drive_unevenness"] = Estimate(spread, spread / np.sqrt(2 * count), "")
        warnings += (_UNEVEN.format(100 * spread),)
    if drift := data.assumptions.drift / (2 * np.pi):
        estimates["detuning_drift_hz"] = Estimate(drift, drift / np.sqrt(2 * count), "Hz")
        warnings += (_DRIFTING.format(drift),)
    estimates = {**result.estimates, **dict(_fluctuators(fit)), **estimates}
    if not explained:
        # A fit that fails bends these to whatever it lacks, so they would name causes that are not there.
        estimates, warnings = {key: estimates[key] for key in ("p1_given_0", "p0_given_1")}, result.warnings
    if count < _FEW_SEQUENCES and fit.likelihood is data:
        warnings += (
            f"With {count} distinct sequence(s) the spectrum rests on smoothness. A line could hide.",
        )
    elif len(found.support) == fit.likelihood.most_lines:
        warnings += (f"{count} sequences tell at most {len(found.support)} lines apart. There may be more.",)
    return replace(
        result,
        target="psd",
        checks=(*result.checks, holdout, validity_check(data)),
        warnings=warnings,
        estimates=estimates,
        diagnostics=(_settings_plot(data, data.predict(fit.noise, readout)), *diagnostics),
        model=replace(
            model, readout=Readout(*(fit.estimate({name: 1}).value for name in data.nuisance_names))
        ),
    )


def _fluctuators(fit: Fit) -> Iterator[tuple[str, Estimate]]:
    if not fit.noise.fluctuators:
        return
    log_amplitude, log_rate, _ = fit.noise.values[fit.noise.fluctuator_slice(0)]
    if 2 * np.exp(log_amplitude - log_rate) < _NARROWED:
        return
    # B jumps by twice the amplitude, and the qubit's frequency by 2B/2π.
    for key, name, factor, unit in (
        ("splitting_hz", "amplitude", 2 / np.pi, "Hz"),
        ("rate_per_s", "rate", 1, "1/s"),
    ):
        logarithm = fit.estimate({f"fluctuator0.log_{name}": 1})
        value = factor * float(np.exp(logarithm.value))
        yield f"fluctuator_{key}", Estimate(value, value * logarithm.stderr, unit)
    logit = fit.estimate({"fluctuator0.upper_logit": 1})
    upper = float(expit(logit.value))
    yield "fluctuator_upper_probability", Estimate(upper, upper * (1 - upper) * logit.stderr)


def _settings_plot(data: TomographyLikelihood, predicted: Floats) -> Diagnostic:
    fitted, read, stderr = (each[data.measured] for each in (predicted, data.mean, np.sqrt(data.variance)))
    points = Series("measured", fitted, read, residual=(read - fitted) / stderr)
    series = (points, Series("fit", fitted, fitted, curve=True))
    return Diagnostic(
        "settings", "Tomography: data and fit", "Fitted expectation", "Measured expectation", series
    )


def clear_relaxation(fit: Fit) -> Estimate | None:
    """1/T1, if it is clearly above 0."""
    rate = fit.estimate({"relaxation": 1})
    return rate if rate.value > _CLEAR * rate.stderr else None


def _decay_times(model: NoiseModel, fit: Fit, spectrum: Spectrum) -> Iterator[tuple[str, Estimate]]:
    """T1, the static noise, T2* and the echo's T2, as far as the data give them."""
    if rate := clear_relaxation(fit):
        yield "t1_s", Estimate(1 / rate.value, rate.stderr / rate.value**2, "s")
    if (slow := fit.estimate({"static_variance": 1})).value > _CLEAR * slow.stderr:
        # The qubit's frequency is 2B/2π.
        std = float(np.sqrt(slow.value)) / np.pi
        yield "static_frequency_std_hz", Estimate(std, std * slow.stderr / (2 * slow.value), "Hz")
    decays = [
        point
        for each in fit.likelihood.parts
        if isinstance(each, CoherenceLikelihood)
        for point in each.points
    ]
    if not (tomography := fit.part(TomographyLikelihood)) and not decays:
        return
    trains = tomography[0].response.trains if tomography else ()
    sees_static = any(np.linalg.norm(each.area) > _SEES_STATIC * each.sequence.duration for each in trains)
    for key, pulses, kind in (("t2_star_s", 0, "ramsey"), ("t2_echo_s", 1, "echo")):
        times = [each.total for each in decays if each.kind == kind and each.total]
        # Jumps make the signal beat, so its first fall is given only where that was measured.
        if times or ((pulses or sees_static) and not fit.noise.fluctuators):
            with suppress(InputError):
                time = model.t2(pulses)
                if times and min(times) < time.value < _EXTRAPOLATED * max(times):
                    known = time.value > time.stderr
                else:
                    resolved = _resolved_share(model, spectrum, pulses, time.value)
                    known = time.value > _CLEAR * time.stderr and resolved > _RESOLVED_SHARE
                if known:
                    yield key, time


def _resolved_share(model: NoiseModel, spectrum: Spectrum, pulses: int, time: float) -> float:
    """The share of the filter at this 1/e time, or of its exponent if that is less, that is resolved."""
    bins = model.bins
    blind = 1 - np.interp(bins.centres, spectrum.omega, np.asarray(spectrum.resolved, dtype=float), right=0)
    weights = model.decay_response(pulses, np.array([time])).kernel[0] * blind
    unresolved = float(weights @ model.noise.on_bins(bins)[0])
    # Where a static variance ends the Ramsey signal, the spectrum under its filter has little say.
    if not pulses and 2 * model.noise.static("static_variance") * time**2 > 0.5:
        return 1.0
    return 1 - max(weights.sum() / (2 * time), unresolved)
