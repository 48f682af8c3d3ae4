"""S̃⁽⁺⁾ from tomography, decays or both: the one fit that every target starts from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import REFERENCE, Measurements
from ccqns_lab.core.records import Check, Diagnostic, Estimate, Series, Spectrum
from ccqns_lab.forward.bloch_maps import Readout
from ccqns_lab.inference.checks import goodness_check
from ccqns_lab.inference.decays import DecayLikelihood
from ccqns_lab.inference.fit import Fit
from ccqns_lab.inference.holdout import sequence_holdout
from ccqns_lab.inference.likelihood import Likelihood
from ccqns_lab.inference.model import NoiseModel
from ccqns_lab.inference.result import Result
from ccqns_lab.inference.search import ESTABLISHED, Search, search
from ccqns_lab.inference.tomography import Assumptions, TomographyLikelihood
from ccqns_lab.inference.unevenness import in_place_of_lines, likeliest_unevenness
from ccqns_lab.targets.decay import with_decays

_CLEAR = 3.0
# From this truncation error, as a share of the contrast, the series in the noise is worth replacing.
_STRAINED = 0.02
# Where the search for the drive's unevenness starts, if the first fit cannot say.
_USUAL_UNEVENNESS, _MOST_SPREADS = 3e-3, 3
_FEW_SEQUENCES = 5
_POINTS_PER_HARMONIC, _MOST_POINTS, _LOGARITHMIC_POINTS = 40, 3000, 600
# The data speak of a frequency if the spectrum there, and what doubling it would do, are this many errors.
_NOTICED = 2.0
_NEIGHBOURHOOD = 0.2
_NEXT_TO_NONE = 0.01
# A decay time that was not measured itself is given if this share of it lies in the resolved band.
_RESOLVED_SHARE = 0.8
# A curve gives a decay time up to this many times its own length.
_EXTRAPOLATED = 3.0
# A train with this |F(0)|/T would show static noise, which decides T2*.
_SEES_STATIC = 0.1

_NO_REFERENCE = (
    "There are no `reference` rows, so preparation and readout errors are hard to tell from T1 and white "
    "noise. Measuring them would narrow the error bars."
)
_NOT_CLASSICAL = (
    "The data would fit if the noise were quantum or not Gaussian, and the spectrum given allows for that. "
    "Try the targets `quantum` and `bispectrum`."
)
_UNEVEN = (
    "The drive's amplitude differs by about {:.2g}% between trains, as under compression or drift. The error "
    "bars allow for that. The rotations then say less of Im S̃⁽⁺⁾ and of lines between the filters."
)
_NOTHING_RESOLVED = (
    "The spectrum is resolved almost nowhere, so it gives upper limits at best. If the trains hardly decay, "
    "make them longer. Otherwise take more shots."
)


@dataclass(frozen=True, eq=False)
class PsdFit:
    """A line search, how well it explains the data, and the assumptions that had to go."""

    search: Search
    goodness: Check
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, likelihood: Likelihood) -> PsdFit:
        found = search(likelihood)
        saturated = 0 < len(found.support) == likelihood.most_lines
        return cls(found, goodness_check(found.suspected, saturated=saturated))

    @property
    def passes(self) -> bool:
        return self.goodness.verdict == "pass"

    @property
    def assumptions(self) -> Assumptions:
        part = self.search.fit.part(TomographyLikelihood)
        return part[0].assumptions if part else Assumptions()

    def beats(self, other: PsdFit) -> bool:
        return self.search.suspected.evidence > other.search.suspected.evidence + ESTABLISHED

    def result(self, comb_points: Floats | tuple[()] = ()) -> Result:
        """The spectra, estimates and checks. Its status is left to the verdict."""
        fit = self.search.fit
        size = len(fit.noise.values)
        model = NoiseModel(fit.mean_noise, fit.posterior[1][:size, :size], fit.likelihood.bins)
        spectra = _tabulated(model, fit, np.append(_grid(fit), comb_points))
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
        return with_decays(_with_tomography(result, model, self.search), fit)


def fit_tomography(
    sequences: Sequence[PulseSequence],
    measurements: Measurements,
    decays: DecayLikelihood | None = None,
    *,
    classical: bool = True,
    t1: float | None = None,
) -> PsdFit:
    """Fit, with the decays if there are any, and loosen an assumption where the data refute it."""

    def fitted(assumptions: Assumptions, *warnings: str) -> PsdFit:
        tomography = TomographyLikelihood(sequences, measurements, assumptions, t1=t1)
        return replace(PsdFit.of(tomography + decays if decays else tomography), warnings=warnings)

    found = _with_uneven_drive(fitted(Assumptions(classical=classical)), fitted)
    if classical and (not found.passes or _truncation(found.search.fit) > _STRAINED):
        other = fitted(replace(found.assumptions, no_slow_noise=False))
        found = _with_uneven_drive(other, fitted) if other.beats(found) else found
    # Without `reference` rows, lost contrast passes for relaxation. If neither shows, neither is there.
    if REFERENCE not in measurements and (t1 or _relaxation(found.search.fit) or not found.passes):
        other = fitted(replace(found.assumptions, full_contrast=False), _NO_REFERENCE)
        found = other if other.passes or found.passes else found
    if found.goodness.verdict != "fail" or not classical:
        return found
    other = fitted(replace(found.assumptions, classical=False), *found.warnings, _NOT_CLASSICAL)
    # So loose a fit would pass corrupt data too. It gives the likelier spectrum, but not the verdict.
    return replace(other, goodness=found.goodness) if other.passes else found


def _with_uneven_drive(found: PsdFit, fitted: Callable[[Assumptions], PsdFit]) -> PsdFit:
    """The fit with the likeliest unevenness, if that explains the data and explains them better."""
    unevenness, gain = likeliest_unevenness(found.search.suspected)
    if gain < ESTABLISHED and len(found.search.support) > 1:
        unevenness, gain = in_place_of_lines(found.search.suspected)
    if not found.passes or len(found.search.support) == found.search.fit.likelihood.most_lines > 2:
        # Rotations that are far off mislead the estimate, and so do lines that were spent on them.
        unevenness = _USUAL_UNEVENNESS
    elif gain < ESTABLISHED:
        return found
    unevenness = min(unevenness, _USUAL_UNEVENNESS)
    for _ in range(_MOST_SPREADS):
        other = fitted(replace(found.assumptions, unevenness=unevenness))
        unevenness, gain = likeliest_unevenness(other.search.suspected)
        if not unevenness or other.goodness.verdict == "fail":
            return found
        if gain < 1:
            break
    return other if other.beats(found) else found


def _with_tomography(result: Result, model: NoiseModel, found: Search) -> Result:
    if (part := found.fit.part(TomographyLikelihood)) is None:
        return result
    fit, (data, rows, readout) = found.fit, part
    holdout, diagnostics = sequence_holdout(fit, data, rows)
    estimates = {
        "detuning_hz": fit.estimate({"detuning": 1 / (2 * np.pi)}, "Hz"),
        "relaxation_per_s": fit.estimate({"relaxation": 1}, "1/s"),
        "amplitude_error": fit.estimate({"amplitude_error": 1}),
        "p1_given_0": fit.estimate({"contrast": -0.5, "offset": -0.5}, constant=0.5),
        "p0_given_1": fit.estimate({"contrast": -0.5, "offset": 0.5}, constant=0.5),
    }
    warnings, count = result.warnings, len({replace(each, name="any") for each in data.sequences})
    if spread := data.assumptions.unevenness:
        estimates["drive_unevenness"] = Estimate(spread, spread / np.sqrt(2 * count), "")
        warnings += (_UNEVEN.format(100 * spread),)
    if count < _FEW_SEQUENCES and fit.likelihood is data:
        warnings += (
            f"With {count} distinct sequence(s) the spectrum rests on smoothness. A line could hide.",
        )
    elif len(found.support) == fit.likelihood.most_lines:
        warnings += (f"{count} sequences tell at most {len(found.support)} lines apart. There may be more.",)
    return replace(
        result,
        target="psd",
        checks=(*result.checks, holdout),
        warnings=warnings,
        estimates={**result.estimates, **estimates},
        diagnostics=(_settings_plot(data, data.predict(fit.noise, readout)), *diagnostics),
        model=replace(
            model, readout=Readout(*(fit.estimate({name: 1}).value for name in data.nuisance_names))
        ),
    )


def _settings_plot(data: TomographyLikelihood, predicted: Floats) -> Diagnostic:
    fitted, read, stderr = (each[data.measured] for each in (predicted, data.mean, np.sqrt(data.variance)))
    points = Series("measured", fitted, read, residual=(read - fitted) / stderr)
    series = (points, Series("fit", fitted, fitted, curve=True))
    return Diagnostic(
        "settings", "Tomography: data and fit", "Fitted expectation", "Measured expectation", series
    )


def _truncation(fit: Fit) -> float:
    part = fit.part(TomographyLikelihood)
    return float(np.sort(part[0].truncation)[-2:].mean()) if part else 0.0


def _relaxation(fit: Fit) -> Estimate | None:
    """1/T1, if it is clearly above 0."""
    rate = fit.estimate({"relaxation": 1})
    return rate if rate.value > _CLEAR * rate.stderr else None


def _decay_times(model: NoiseModel, fit: Fit, spectrum: Spectrum) -> Iterator[tuple[str, Estimate]]:
    """T1, the static noise, T2* and the echo's T2, as far as the data give them."""
    if rate := _relaxation(fit):
        yield "t1_s", Estimate(1 / rate.value, rate.stderr / rate.value**2, "s")
    if (slow := fit.estimate({"static_variance": 1})).value > _CLEAR * slow.stderr:
        # The qubit's frequency is 2B/2π.
        std = float(np.sqrt(slow.value)) / np.pi
        yield "static_frequency_std_hz", Estimate(std, std * slow.stderr / (2 * slow.value), "Hz")
    decays, tomography = fit.part(DecayLikelihood), fit.part(TomographyLikelihood)
    trains = tomography[0].response.trains if tomography else ()
    sees_static = any(np.linalg.norm(each.area) > _SEES_STATIC * each.sequence.duration for each in trains)
    for key, pulses, kind in (("t2_star_s", 0, "ramsey"), ("t2_echo_s", 1, "echo")):
        times = [each.total for each in decays[0].curves.points if each.kind == kind] if decays else []
        if pulses or times or sees_static:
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


def _grid(fit: Fit) -> Floats:
    """Logarithmic steps for decays, and for trains even ones that include the commonest cycle's harmonics."""
    bins, grid = fit.likelihood.bins, np.zeros(1)
    if fit.likelihood.spans_decades:
        grid = np.append(grid, np.geomspace(bins.resolution / 4, bins.top, _LOGARITHMIC_POINTS))
    if (part := fit.part(TomographyLikelihood)) is None:
        return grid
    fundamental = Counter(each.fundamental for each in part[0].sequences).most_common(1)[0][0]
    harmonics = int(np.ceil(part[0].bins.top / fundamental))
    if harmonics > _MOST_POINTS:
        return np.append(grid, fundamental * np.unique(np.geomspace(1, harmonics, _MOST_POINTS).round()))
    steps = int(np.clip(_MOST_POINTS // harmonics, 1, max(_POINTS_PER_HARMONIC, 200 // harmonics)))
    return np.append(grid, fundamental * np.arange(harmonics * steps + 1) / steps)


def _tabulated(model: NoiseModel, fit: Fit, grid: Floats) -> tuple[Spectrum, Spectrum]:
    """Re and Im S̃⁽⁺⁾ on the grid, with more points across any line that it would not resolve."""
    for line in model.lines:
        center, fwhm = line.center.value, line.fwhm.value
        if np.count_nonzero(np.abs(grid - center) < fwhm) < 8:
            grid = np.append(grid, np.abs(center + fwhm * np.append(np.linspace(-2, 2, 25), [-4, -3, 3, 4])))
    grid = np.sort(grid)
    omega = grid[np.diff(grid, prepend=-np.inf) > 1e-7 * grid]
    value, stderr = model.spectrum_with_stderr(omega)

    reach = np.maximum(_NEIGHBOURHOOD * omega, fit.likelihood.typical_resolution)
    boxes = fit.linear.along_boxes(DEPHASING, omega - reach, omega + reach)
    noticed = np.linalg.norm(boxes, axis=0) * value.real / np.sqrt(fit.laplace.inflation)
    resolved = (noticed > _NOTICED) & (value.real > _NOTICED * stderr.real)
    # An uneven drive masks the rotations, so Im S̃ then follows from causality and misses any hidden line.
    tomography = fit.part(TomographyLikelihood)
    turns_show = not (tomography and tomography[0].assumptions.unevenness)
    return (
        Spectrum("re_s_plus", "continuous", omega, value.real, stderr.real, resolved),
        Spectrum("im_s_plus", "continuous", omega, value.imag, stderr.imag, resolved & turns_show),
    )
