"""S̃⁽⁺⁾ from tomography, decays or both: the one fit that every target starts from."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.records import Diagnostic, Estimate, Series, Spectrum
from ccqns_lab.fitting.checks import validity_check
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.holdout import sequence_holdout
from ccqns_lab.fitting.search import Findings
from ccqns_lab.forward.readout import Readout
from ccqns_lab.likelihoods.coherences import CoherenceLikelihood
from ccqns_lab.likelihoods.effects import Effect
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.targets.auto import with_ladder, with_records
from ccqns_lab.targets.bands import with_bands
from ccqns_lab.targets.decay import with_decays
from ccqns_lab.targets.estimates import calibration, of_components, t1_and_quasi_static, with_variations
from ccqns_lab.targets.resolved import tabulated, weakest_line_plot

_FEW_SEQUENCES = 5
_NEXT_TO_NONE = 0.01
# A decay time that was not measured itself is given if this share of it lies in the resolved band.
_RESOLVED_SHARE = 0.8
# A curve gives a decay time up to this many times its own length.
_EXTRAPOLATED = 3.0
# A train with this |F(0)|/T would show static noise, which decides T2*.
_SEES_STATIC = 0.1

_NO_CALIBRATION = (
    "There are no `reference` rows, so preparation and readout errors are hard to tell from T1 and white "
    "noise. Measuring them would narrow the error bars."
)
_NOTHING_RESOLVED = (
    "The spectrum is resolved almost nowhere. Take more shots, or longer trains if these hardly decay."
)


def psd_result(found: Findings, comb_points: Floats | tuple[()] = (), *, brief: bool = False) -> Result:
    """The spectra, estimates and checks. Its status is left to the verdict."""
    fit, size = found.fit, len(found.fit.noise.values)
    model = NoiseModel(fit.mean_noise, fit.posterior[1][:size, :size], fit.likelihood.bins)
    spectra = tabulated(model, found, comb_points)
    blind = np.mean(np.asarray(spectra[0].resolved)) < _NEXT_TO_NONE
    estimates = dict((*t1_and_quasi_static(fit), *_decay_times(model, fit, spectra[0])))
    result = Result(
        target="decay",
        status="converged",
        spectra=spectra,
        lines=found.lines,
        checks=found.checks,
        warnings=(*found.doubts(), *[_NOTHING_RESOLVED] * bool(blind)),
        estimates=estimates | (dict(of_components(fit)) if found.explains else {}),
        model=model,
    )
    result = with_bands(with_decays(_with_tomography(result, model, found), fit), fit)
    result = with_records(with_ladder(result, found, brief=brief), fit)
    lines = weakest_line_plot(spectra[0], model, log_x=fit.likelihood.spans_decades)
    return replace(result, diagnostics=(*result.diagnostics, lines))


def _with_tomography(result: Result, model: NoiseModel, found: Findings) -> Result:
    if (part := found.fit.part(TomographyLikelihood)) is None:
        return result
    fit, (data, rows, nuisance) = found.fit, part
    holdout, diagnostics = sequence_holdout(fit, data, rows)
    estimates = {**result.estimates, **dict(calibration(fit, "contrast", "offset"))}
    if found.explains:
        result = with_variations(replace(result, estimates=estimates), fit, data)
    else:
        # A fit that fails bends the others to whatever it lacks, so they would name causes that are not
        # there.
        result = replace(result, estimates={key: estimates[key] for key in ("p1_given_0", "p0_given_1")})
    warnings, count = result.warnings, len({replace(sequence, name="any") for sequence in data.sequences})
    warnings += (_NO_CALIBRATION,) * (Effect.CONTRAST_LOSS in fit.effects)
    if count < _FEW_SEQUENCES and fit.likelihood is data:
        warnings += (
            f"With {count} distinct sequence(s) the spectrum rests on smoothness. A line could hide.",
        )
    elif len(found.support) == fit.likelihood.most_lines:
        warnings += (f"{count} sequences tell at most {len(found.support)} lines apart. There may be more.",)
    readout = Readout(*(fit.estimate({name: 1}).value for name in data.nuisance_names[:3]))
    return replace(
        result,
        target="psd",
        checks=(*result.checks, holdout, validity_check(data)),
        warnings=warnings,
        diagnostics=(_settings_plot(data, data.predict(fit.noise, nuisance)), *diagnostics),
        model=replace(model, readout=readout),
    )


def _settings_plot(data: TomographyLikelihood, predicted: Floats) -> Diagnostic:
    fitted, read, stderr = (each[data.measured] for each in (predicted, data.mean, np.sqrt(data.variance)))
    points = Series("measured", fitted, read, residual=(read - fitted) / stderr)
    series = (points, Series("fit", fitted, fitted, curve=True))
    return Diagnostic(
        "settings", "Tomography: data and fit", "Fitted expectation", "Measured expectation", series
    )


def _decay_times(model: NoiseModel, fit: Fit, spectrum: Spectrum) -> Iterator[tuple[str, Estimate]]:
    """T2* and the echo's T2, as far as the data give them."""
    decays = [
        point
        for data in fit.likelihood.parts
        if isinstance(data, CoherenceLikelihood)
        for point in data.points
    ]
    if not (tomography := fit.part(TomographyLikelihood)) and not decays:
        return
    trains = tomography[0].response.trains if tomography else ()
    sees_static = any(np.linalg.norm(each.area) > _SEES_STATIC * each.sequence.duration for each in trains)
    for key, pulses, kind in (("t2_star_s", 0, "ramsey"), ("t2_echo_s", 1, "echo")):
        times = [each.total for each in decays if each.kind == kind and each.total]
        # Jumps make the signal beat, so its first fall is given only where that was measured.
        if times or ((pulses or sees_static) and not fit.noise.all(Fluctuator)):
            with suppress(InputError):
                time = model.t2(pulses)
                if times and min(times) < time.value < _EXTRAPOLATED * max(times):
                    known = time.value > time.stderr
                else:
                    resolved = _resolved_share(model, spectrum, pulses, time.value)
                    known = time.is_clear and resolved > _RESOLVED_SHARE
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
