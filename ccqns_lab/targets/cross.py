"""The target `cross`: the spectra of two qubits, and the complex cross-spectrum between them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ccqns_lab.control.pairs import as_pair
from ccqns_lab.control.requests import is_holdout
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.core.pairs import PairCount
from ccqns_lab.core.records import Check, Diagnostic, Estimate, Iteration, Series, SharedLine, Spectrum
from ccqns_lab.core.timed import Record
from ccqns_lab.design.pairs import LengthPolicy, PairLinePolicy
from ccqns_lab.design.policy import Budget, Policy, first_unfinished
from ccqns_lab.fitting.checks import drift_check, goodness_check, judge, validity_check
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.pair_search import PairSearch, noise_of, search_pair
from ccqns_lab.forward.pair_readout import OWN
from ccqns_lab.forward.readout import Readout
from ccqns_lab.io.arguments import unit_doubts
from ccqns_lab.likelihoods.measured import measured_sequences
from ccqns_lab.likelihoods.pairs import PairLikelihood
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.result import Result
from ccqns_lab.results.verdict import Plan, conclude, is_refuted
from ccqns_lab.spectra.pair import BOTH, QUBITS, saturated
from ccqns_lab.targets.cross_records import with_records
from ccqns_lab.targets.resolved import weakest_line, weakest_line_plot

_POINTS_PER_HARMONIC, _MOST_POINTS, _LOGARITHMIC_POINTS = 40, 3000, 400
# As for one qubit: doubling the spectrum near a frequency must show by 2 errors, and a value must be 3.
_NOTICED, _CLEAR, _NEIGHBOURHOOD = 2.0, 3.0, 0.2
# S₀₁ is resolved where full coherence would be this many errors. A phase is given from as many.
_SEEN = 3.0
_HOLDOUT_TOLERANCE, _FEW_SEQUENCES, _DECADES = 2.0, 5, 100.0
_STEP = 1e-6

_NO_REFERENCE = (
    "There are no `reference` rows, so the readout errors and their crosstalk are fitted from the trains "
    "alone. That widens the error bars."
)
_UNSTEADY = "The detuning or the drive's amplitude differs between trains. The error bars allow for that."


def analyze_pair(
    sequences: Sequence[PulseSequence],
    measurements: Measurements,
    options: AnalysisOptions,
    decays: Sequence[DecayPoint] = (),
    records: Sequence[Record] = (),
) -> Result:
    """The result holds S₀₁ and the shared lines, and its `qubits` hold each qubit's own spectrum."""
    _require_pair(measurements, options, decays)
    if records and not measurements.rows:
        return conclude(with_records(Result(target="cross", status="converged"), records), Plan(), {})
    measured, left_out = measured_sequences(sequences, measurements)
    found = search_pair(PairLikelihood([as_pair(each) for each in measured], measurements))
    fit, data = found.fit, cast(PairLikelihood, found.fit.likelihood)
    saturated_lines = 0 < len(found.support) == data.most_lines
    checks = goodness_check(found.suspected, saturated=saturated_lines), _holdout(fit), validity_check(data)
    explained, omega = not is_refuted(checks), _grid(fit)
    qubits = tuple(_own_result(fit, qubit, omega) for qubit in range(2))
    own_resolved = np.logical_and(*(np.asarray(each.spectrum().resolved) for each in qubits))
    finding = _finding(found, explained=explained)
    warnings = [*unit_doubts(sequences), *left_out, *found.doubts()]
    warnings += [_NO_REFERENCE] * (not data.has_reference) + [_UNSTEADY] * (data.unsteady and explained)
    if len(measured) < _FEW_SEQUENCES:
        warnings.append(
            f"With {len(measured)} sequence(s) the spectra rest on smoothness. A line could hide."
        )
    spectra = tuple(_shared_spectra(fit, omega, own_resolved))
    if not np.any(spectra[0].resolved):
        warnings.append(
            "The data resolve no part of the cross-spectrum. Both qubits need filters at one frequency, "
            "trains that decay, and settings that read both across their drives."
        )
    result = Result(
        target="cross",
        status="converged",
        spectra=spectra,
        lines=tuple(sorted(_shared_lines(fit), key=lambda line: -abs(line.weight.value))),
        checks=(finding, *checks, drift := _drift(measurements)),
        iterations=(Iteration(None, None, ""),),
        warnings=tuple(warnings),
        estimates=dict(_estimates(fit, finding)) if explained else {},
        diagnostics=(_settings_plot(fit),),
        qubits=qubits,
    )
    policies: list[Policy] = [LengthPolicy(), *([PairLinePolicy()] if explained else [])]
    plan = first_unfinished(policies, found, Budget.after(sequences, options))
    result = conclude(with_records(result, records) if records else result, plan, {})
    # One fit gave all three, so they share its verdict.
    shared = {"status": result.status, "checks": (*checks, drift), "warnings": result.warnings}
    qubits = tuple(
        replace(each, **shared, estimates=each.estimates if explained else {}).with_failures_warned()  # type: ignore[arg-type]
        for each in result.qubits
    )
    return replace(result, qubits=qubits)


def _require_pair(measurements: Measurements, options: AnalysisOptions, decays: Sequence[DecayPoint]) -> None:
    if measurements.rows and not measurements.are_of_pair:
        raise InputError(
            "The target `cross` must have the counts of a pair, with the columns sequence, prepare0, "
            "prepare1, measure0, measure1, shots, ones0, ones1 and both, but has those of one qubit."
        )
    if options.target != "cross":
        raise InputError(
            f"The counts of a pair must be analysed for `cross`, but are for `{options.target}`."
        )
    if decays:
        raise InputError("Decay tables must not be given for `cross`, as they are of one qubit.")
    require_pair_options(options)


def require_pair_options(options: AnalysisOptions) -> None:
    given = {"A model": options.model, "T1": options.t1, "The method `comb`": options.method == "comb"}
    if idle := [name for name, value in given.items() if value]:
        raise InputError(f"{idle[0]} must not be given for `cross`, as it is for one qubit.")


def _finding(found: PairSearch, *, explained: bool) -> Check:
    """Independent qubits reach a Bayes factor K at most once in K runs. So √(2 ln K) is safe as σ."""
    if not explained:
        return Check("shared_noise", "skipped", "No model explains the data, so shared noise is not judged.")
    sigma = float(np.sqrt(2 * max(found.sharing, 0.0)))
    message = (
        f"These qubits share noise, at {sigma:.1f}σ. ZZ and readout crosstalk do not explain it."
        if sigma >= _CLEAR
        else f"The data agree with independent noise on the two qubits ({sigma:.1f}σ)."
    )
    figures = {"sigma": sigma, "log_bayes_factor": found.sharing, "detected": float(sigma >= _CLEAR)}
    return Check("shared_noise", "pass", message, figures)


def _holdout(fit: Fit) -> Check:
    data = cast(PairLikelihood, fit.likelihood)
    held = [index for index, each in enumerate(data.sequences) if is_holdout(each.name)]
    if not 0 < 2 * len(held) <= len(data.sequences):
        return Check("holdout", "skipped", "No sequence is named as a hold-out. `ccqns run` adds four.")
    rows = np.flatnonzero(np.isin(data.owner, held))
    residual, covariance = fit.without(rows).predicts(rows)
    verdict, p = judge(
        chi2 := float(residual @ np.linalg.solve(covariance, residual)), len(rows), _HOLDOUT_TOLERANCE
    )
    message = (
        f"{len(held)} sequences left out of the fit are predicted with χ² = {chi2 / len(rows):.2f} a mean."
    )
    return Check("holdout", verdict, message, {"chi2": chi2, "settings": len(rows) // 3, "p_value": p})


def _drift(measurements: Measurements) -> Check:
    swapped = Measurements(cast(PairCount, row).swapped() for row in measurements.rows)
    checks = [drift_check(measurements), drift_check(swapped)]
    worst = min(range(2), key=lambda qubit: checks[qubit].figures.get("p_value", 1.0))
    own = checks[worst]
    return replace(own, message=f"Qubit {worst}: {own.message}") if own.verdict == "warn" else own


def _grid(fit: Fit) -> Floats:
    """Even steps that include the commonest cycle's harmonics, and finer ones across each line."""
    data = cast(PairLikelihood, fit.likelihood)
    fundamental = Counter(each.fundamental for each in data.sequences).most_common(1)[0][0]
    harmonics, bins = int(np.ceil(data.bins.top / fundamental)), data.bins
    steps = int(np.clip(_MOST_POINTS // harmonics, 1, max(_POINTS_PER_HARMONIC, 200 // harmonics)))
    parts = [fundamental * np.arange(min(harmonics * steps, _MOST_POINTS) + 1) / steps]
    if (
        harmonics > _MOST_POINTS
        or fundamental / steps > bins.resolution
        or bins.top > 10 * _DECADES * bins.resolution
    ):
        parts.append(np.geomspace(bins.resolution / 4, bins.top, _LOGARITHMIC_POINTS))
    for center, fwhm, _ in map(fit.mean_noise.line, range(len(fit.noise.lines))):
        if fwhm < 4 * fundamental / steps:
            parts.append(np.abs(center + fwhm * np.append(np.linspace(-2, 2, 25), [-4, -3, 3, 4])))
    grid = np.sort(np.concatenate(parts))
    return grid[np.diff(grid, prepend=-np.inf) > 1e-7 * grid]


def _noticed(fit: Fit, part: int, omega: Floats) -> Floats:
    """By how many errors 1/s more of S₀₀, S₁₁ or Re S₀₁ near each frequency would show."""
    reach = np.maximum(_NEIGHBOURHOOD * omega, fit.likelihood.typical_resolution)
    nothing = fit.laplace.jacobian[:, :0]
    squares = fit.linear.box_moments((*QUBITS, BOTH)[part], omega - reach, omega + reach, nothing)[0]
    return np.sqrt(squares / fit.laplace.inflation)


def _own_result(fit: Fit, qubit: int, omega: Floats) -> Result:
    data, size = cast(PairLikelihood, fit.likelihood), len(fit.noise.values)
    noise, matrix = replace(noise_of(fit), values=fit.posterior[0][:size]).qubit(qubit)
    readout = Readout(*(fit.estimate({name: 1}).value for name in OWN[3 * qubit : 3 * qubit + 3]))
    model = NoiseModel(noise, matrix @ fit.posterior[1][:size, :size] @ matrix.T, data.bins, readout)
    (value, stderr), weakest = model.spectrum_with_stderr(omega), weakest_line(fit, omega, QUBITS[qubit])
    reach = np.maximum(_NEIGHBOURHOOD * omega, data.typical_resolution)
    resolved = (_noticed(fit, qubit, omega) * value.real > _NOTICED) & (value.real > _CLEAR * stderr.real)
    resolved &= weakest < 2 * reach * value.real
    spectra = (
        Spectrum("re_s_plus", "continuous", omega, value.real, stderr.real, resolved, weakest),
        Spectrum("im_s_plus", "continuous", omega, value.imag, stderr.imag, resolved & (not data.unsteady)),
    )
    own, (contrast, offset, _) = "qubit1." * qubit, OWN[3 * qubit : 3 * qubit + 3]
    estimates = {
        "detuning_hz": fit.estimate({f"{own}detuning": -1 / (2 * np.pi)}, "Hz"),
        "relaxation_per_s": (rate := fit.estimate({f"{own}relaxation": 1}, "1/s")),
        "amplitude_error": fit.estimate({f"{own}amplitude_error": 1}),
        "p1_given_0": fit.estimate({contrast: -0.5, offset: -0.5}, constant=0.5),
        "p0_given_1": fit.estimate({contrast: -0.5, offset: 0.5}, constant=0.5),
    }
    if rate.value > _CLEAR * rate.stderr:
        estimates["t1_s"] = Estimate(1 / rate.value, rate.stderr / rate.value**2, "s")
    return Result(
        target="psd",
        status="converged",
        spectra=spectra,
        lines=model.lines,
        estimates=estimates,
        diagnostics=(weakest_line_plot(spectra[0], model, log_x=False),),
        model=model,
    )


def _shared_spectra(fit: Fit, omega: Floats, own_resolved: np.ndarray) -> Iterator[Spectrum]:
    """S₀₁, its coherence |S₀₁|/√(S₀₀·S₁₁), and its phase where it differs from 0."""
    size = len(fit.noise.values)
    (first, second, real, imaginary), by = replace(noise_of(fit), values=fit.posterior[0][:size]).matrix_at(
        omega
    )

    def stderr(jacobian: Floats) -> Floats:
        return np.sqrt(np.maximum((jacobian @ fit.posterior[1][:size, :size] * jacobian).sum(axis=1), 0))

    full, phase = np.sqrt(first * second), np.arctan2(imaginary, real)
    errors, magnitude = (stderr(by[2]), stderr(by[3])), np.hypot(real, imaginary)
    resolved = own_resolved & (_noticed(fit, 2, omega) * full > _NOTICED) & (full > _SEEN * np.hypot(*errors))
    yield Spectrum("re_s_01", "continuous", omega, real, errors[0], resolved)
    yield Spectrum("im_s_01", "continuous", omega, imaginary, errors[1], resolved)
    cos, sin = np.cos(phase)[:, None], np.sin(phase)[:, None]
    along, across = cos * by[2] + sin * by[3], stderr(cos * by[3] - sin * by[2])
    by_own = (by[0] / first[:, None] + by[1] / second[:, None]) / 2
    error = stderr(along - magnitude[:, None] * by_own) / full
    yield Spectrum("coherence_01", "continuous", omega, magnitude / full, error, resolved)
    known = magnitude > _SEEN * np.maximum(across, stderr(along))
    error = across / np.where(known, magnitude, np.nan)
    yield Spectrum("phase_01", "continuous", omega, np.where(known, phase, np.nan), error, resolved)


def _shared_lines(fit: Fit) -> Iterator[SharedLine]:
    """Those whose part of S₀₁ differs from 0. Two qubits may also have unrelated lines at one frequency."""
    noise, (mean, covariance) = noise_of(fit), fit.posterior
    for index in (index for index, line in enumerate(noise.lines) if line.channel == BOTH):
        line, free = fit.line(index), np.r_[noise.sharing_slice(index)][1:]
        # Near full coherence the free values are ill determined, although the coherence is not.
        value, *slopes = (
            np.array([each.real, each.imag]) for each in saturated(np.array(complex(*mean[free])))
        )
        spread = np.transpose(slopes) @ covariance[np.ix_(free, free)] @ slopes
        # With two degrees of freedom, χ² exceeds 11.8 as rarely as 3σ.
        if value @ np.linalg.solve(spread, value) < 11.8 or not line.is_peak(fit.likelihood.bins.resolution):
            continue

        def figures(
            values: Floats, peak: float = line.height.value * line.fwhm.value / line.weight.value
        ) -> Floats:
            coherence = complex(saturated(np.array(complex(*values[2:])))[0])
            weight = np.exp(values[1]) * coherence.real
            turn = np.angle(coherence * np.exp(-1j * np.arctan2(*mean[free][::-1])))  # noqa: B023
            return np.array([peak * weight / np.exp(values[0]), weight, abs(coherence), turn])

        places = np.append(np.r_[noise.line_slice(index)][1:], free)
        values = figures(mean[places])
        jacobian = np.array([figures(mean[places] + step) - values for step in _STEP * np.eye(4)]).T / _STEP
        errors = np.sqrt(np.diag(jacobian @ covariance[np.ix_(places, places)] @ jacobian.T))
        values[3] = np.arctan2(*mean[free][::-1])
        height, weight, coherence, phase = map(
            Estimate, values.tolist(), errors.tolist(), ("1/s", "rad/s²", "", "rad")
        )
        yield SharedLine(line.center, line.fwhm, height, weight, line.shape, coherence=coherence, phase=phase)


def _estimates(fit: Fit, finding: Check) -> Iterator[tuple[str, Estimate]]:
    yield "shared_significance_sigma", Estimate(finding.figures["sigma"], 1.0, "σ")
    yield "zz_hz", fit.estimate({"zz": 1 / (2 * np.pi)}, "Hz")
    # The delay is only a reference for the phase, unless the data pin it to a fraction of a turn.
    if noise_of(fit).delayed and (delay := fit.estimate({"delay": 1}, "s")).stderr * noise_of(fit).top < 1:
        yield "delay_s", delay
    # How much likelier a qubit is to read 1 when the other is in |1⟩ than when it is in |0⟩.
    yield "readout_crosstalk_0", fit.estimate({"crosstalk.0_from_1": 1})
    yield "readout_crosstalk_1", fit.estimate({"crosstalk.1_from_0": 1})


def _settings_plot(fit: Fit) -> Diagnostic:
    data, noise = cast(PairLikelihood, fit.likelihood), noise_of(fit)
    fitted = data.predict(noise.matrix_on_bins(data.bins)[0], noise.pair_statics, fit.nuisance)[
        data.shots > 0
    ]
    read, residuals = data.mean[data.shots > 0], fit.linear.residual.reshape(-1, 3)
    series = [
        Series(label, fitted[:, k], read[:, k], residual=residuals[:, k])
        for k, label in enumerate(("qubit 0", "qubit 1", "product"))
    ]
    series.append(Series("fit", fitted.ravel(), fitted.ravel(), curve=True))
    return Diagnostic("settings", "Joint counts: data and fit", "Fitted mean", "Measured mean", tuple(series))
