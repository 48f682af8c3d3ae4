"""S̃⁽⁺⁾ from tomography, decays or both: the one fit that every target starts from."""

from dataclasses import replace

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Diagnostic, Series
from ccqns_lab.fitting.checks import validity_check
from ccqns_lab.fitting.holdout import sequence_holdout
from ccqns_lab.fitting.search import Findings
from ccqns_lab.forward.readout import Readout
from ccqns_lab.likelihoods.effects import Effect
from ccqns_lab.likelihoods.tomography import TomographyLikelihood
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.result import Result
from ccqns_lab.targets.auto import with_ladder, with_records
from ccqns_lab.targets.bands import with_bands
from ccqns_lab.targets.decay import with_decays
from ccqns_lab.targets.decay_times import decay_times
from ccqns_lab.targets.estimates import calibration, of_components, t1_and_quasi_static, with_variations
from ccqns_lab.targets.resolved import tabulated, weakest_line_plot

_FEW_SEQUENCES = 5
_NEXT_TO_NONE = 0.01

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
    estimates = dict((*t1_and_quasi_static(fit), *decay_times(model, fit, spectra[0])))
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
