"""The target `cross`: the spectra of two qubits, and the complex cross-spectrum between them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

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
from ccqns_lab.design.policy import Budget
from ccqns_lab.fitting.checks import drift_check, validity_check
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.holdout import sequence_holdout
from ccqns_lab.fitting.search import Findings
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.forward.pair_readout import OWN
from ccqns_lab.forward.readout import Readout
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.result import Result
from ccqns_lab.results.verdict import Plan, conclude, is_refuted
from ccqns_lab.spectra.component import with_slopes
from ccqns_lab.spectra.pair import BOTH, QUBITS, independent, matrix_at, matrix_on_bins, of_qubit, saturated
from ccqns_lab.targets.auto import with_records
from ccqns_lab.targets.conclusion import concluded
from ccqns_lab.targets.cross_records import of_each_qubit, with_welch_estimate
from ccqns_lab.targets.estimates import calibration, t1_and_quasi_static, with_variations
from ccqns_lab.targets.findings import findings
from ccqns_lab.targets.resolved import sensitivity, tabulated, weakest_line_plot

# S₀₁ is resolved where full coherence would be three errors, and would show by two. A phase needs three.
_CLEAR, _NOTICED = 3.0, 2.0
# With two degrees of freedom, χ² exceeds this as rarely as 3σ.
_CLEAR_IN_PLANE = 11.8
_FEW_SEQUENCES = 5

_NO_CALIBRATION = (
    "There are no `reference` rows, so the readout errors and their crosstalk are fitted from the trains "
    "alone. That widens the error bars."
)
_NOTHING_SHARED = (
    "The data resolve no part of the cross-spectrum. Both qubits need filters at one frequency, "
    "trains that decay, and settings that read both across their drives."
)


def analyze_pair(
    sequences: Sequence[PulseSequence],
    measurements: Measurements,
    options: AnalysisOptions,
    decays: Sequence[DecayPoint] = (),
    records: Sequence[Record] = (),
) -> Result:
    """The result holds S₀₁ and the shared lines, and its `qubits` hold each qubit's own spectrum."""
    _require_pair(measurements, options, decays)
    records = of_each_qubit(records) if records else ()
    if records and not measurements.rows:
        return conclude(with_welch_estimate(Result(target="cross", status="converged"), records), Plan(), {})
    found, sharing = _with_sharing(findings(sequences, measurements, options, (), records))
    fit, (data, rows, _) = found.fit, found.fit.parts[0]
    checks = (*found.checks, sequence_holdout(fit, data, rows)[0], validity_check(data), _drift(measurements))
    explained, qubits = not is_refuted(checks), [_own_result(found, qubit) for qubit in range(2)]
    spectra, finding = tuple(_shared_spectra(fit, qubits)), _finding(sharing, explained=explained)
    warnings = [*found.doubts(), *[_NO_CALIBRATION] * (not data.has_calibration)]
    if (count := len(data.sequences)) < _FEW_SEQUENCES:
        warnings.append(f"With {count} sequence(s) the spectra rest on smoothness. A line could hide.")
    result = Result(
        target="cross",
        status="converged",
        spectra=spectra,
        lines=tuple(sorted(_shared_lines(fit), key=lambda line: -abs(line.weight.value))),
        checks=(finding, *checks),
        iterations=(Iteration(None, None, ""),),
        warnings=(*warnings, *[_NOTHING_SHARED] * (not np.any(spectra[0].resolved))),
        estimates=dict(_estimates(fit, finding)) if explained else {},
        diagnostics=(_settings_plot(fit),),
        qubits=tuple(own if explained else replace(own, estimates={}) for own in qubits),
    )
    result = with_variations(result, fit, data) if explained else result
    result = with_welch_estimate(result, records) if records else result
    result = concluded(
        result, found, Budget.after(sequences, options), options, [LengthPolicy()], [PairLinePolicy()]
    )
    # One fit gave all three, so they share its verdict.
    judged = (
        replace(own, status=result.status, checks=checks, warnings=result.warnings) for own in result.qubits
    )
    return replace(result, qubits=tuple(own.with_failures_warned() for own in judged))


def _with_sharing(found: Findings) -> tuple[Findings, float]:
    """The log Bayes factor of S₀₁ ≠ 0.

    Without shared noise a delay would only follow shot noise, and is held.
    """
    prompt = found.fit.with_noise(found.fit.noise.holding(delay=0.0)).solve()
    apart = prompt.with_noise(independent(prompt.noise)).solve()
    sharing = float(np.logaddexp(found.fit.evidence, prompt.evidence) - np.log(2) - apart.evidence)
    return found if sharing >= SEARCH.established else replace(found, fit=prompt.finished()), sharing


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
    given["A component"] = bool(options.components)
    if idle := [name for name, value in given.items() if value]:
        raise InputError(f"{idle[0]} must not be given for `cross`, as it is for one qubit.")


def _finding(sharing: float, *, explained: bool) -> Check:
    """Independent qubits reach a Bayes factor K at most once in K runs. So √(2 ln K) is safe as σ."""
    if not explained:
        return Check("shared_noise", "skipped", "No model explains the data, so shared noise is not judged.")
    sigma = float(np.sqrt(2 * max(sharing, 0.0)))
    message = (
        f"These qubits share noise, at {sigma:.1f}σ. ZZ and readout crosstalk do not explain it."
        if sigma >= _CLEAR
        else f"The data agree with independent noise on the two qubits ({sigma:.1f}σ)."
    )
    figures = {"sigma": sigma, "log_bayes_factor": sharing, "detected": float(sigma >= _CLEAR)}
    return Check("shared_noise", "pass", message, figures)


def _drift(measurements: Measurements) -> Check:
    swapped = Measurements(cast(PairCount, row).swapped() for row in measurements.rows)
    checks = [drift_check(measurements), drift_check(swapped)]
    worst = min(range(2), key=lambda qubit: checks[qubit].figures.get("p_value", 1.0))
    own = checks[worst]
    return replace(own, message=f"Qubit {worst}: {own.message}") if own.verdict == "warn" else own


def _own_result(found: Findings, qubit: int) -> Result:
    fit, size, prefix, names = found.fit, len(found.fit.noise.values), "qubit1." * qubit, OWN[3 * qubit :][:3]
    (noise, matrix), readout = (
        of_qubit(fit.mean_noise, qubit),
        Readout(*(fit.estimate({name: 1}).value for name in names)),
    )
    model = NoiseModel(
        noise, matrix @ fit.posterior[1][:size, :size] @ matrix.T, fit.likelihood.bins, readout
    )
    spectra = tabulated(model, found, (), QUBITS[qubit])
    loss = f"{prefix}pulse_error"
    losses = [("pulse_error", fit.estimate({loss: 1}))] if loss in fit.names else []
    result = Result(
        target="psd",
        status="converged",
        spectra=spectra,
        lines=model.lines,
        estimates=dict(
            (*calibration(fit, names[0], names[1], prefix), *t1_and_quasi_static(fit, prefix), *losses)
        ),
        diagnostics=(weakest_line_plot(spectra[0], model, log_x=fit.likelihood.spans_decades),),
        model=model,
    )
    return with_records(result, fit, QUBITS[qubit])


def _shared_spectra(fit: Fit, qubits: Sequence[Result]) -> Iterator[Spectrum]:
    """S₀₁, its coherence |S₀₁|/√(S₀₀·S₁₁), and its phase where it differs from 0."""
    size, omega = len(fit.noise.values), qubits[0].spectrum().omega
    (first, second, real, imaginary), by = matrix_at(fit.mean_noise, omega)

    def stderr(jacobian: Floats) -> Floats:
        return np.sqrt(np.maximum((jacobian @ fit.posterior[1][:size, :size] * jacobian).sum(axis=1), 0))

    full, phase = np.sqrt(first * second), np.arctan2(imaginary, real)
    errors, magnitude = (stderr(by[2]), stderr(by[3])), np.hypot(real, imaginary)
    resolved = (sensitivity(fit, omega, BOTH) * full > _NOTICED) & (full > _CLEAR * np.hypot(*errors))
    # Records enter the fit one qubit at a time, so they resolve no S₀₁ below what the trains do.
    resolved &= np.all([np.asarray(own.spectrum().resolved) for own in qubits], axis=0) & (
        omega > fit.likelihood.bins.resolution / 2
    )
    yield Spectrum("re_s_01", "continuous", omega, real, errors[0], resolved)
    yield Spectrum("im_s_01", "continuous", omega, imaginary, errors[1], resolved)
    cos, sin = np.cos(phase)[:, None], np.sin(phase)[:, None]
    along, across = cos * by[2] + sin * by[3], stderr(cos * by[3] - sin * by[2])
    by_own = (by[0] / first[:, None] + by[1] / second[:, None]) / 2
    error = stderr(along - magnitude[:, None] * by_own) / full
    yield Spectrum("coherence_01", "continuous", omega, magnitude / full, error, resolved)
    known = magnitude > _CLEAR * np.maximum(across, stderr(along))
    error = across / np.where(known, magnitude, np.nan)
    yield Spectrum("phase_01", "continuous", omega, np.where(known, phase, np.nan), error, resolved)


def _shared_lines(fit: Fit) -> Iterator[SharedLine]:
    """Those whose part of S₀₁ differs from 0. Two qubits may also have unrelated lines at one frequency."""
    mean, covariance = fit.posterior
    for index in (index for index, line in enumerate(fit.noise.lines) if line.channel == BOTH):
        line, places = fit.line(index), np.r_[fit.noise.parts[fit.noise.lines[index]]][[1, 2, 4, 5]]
        peak, phase = (
            line.height.value * line.fwhm.value / line.weight.value,
            np.arctan2(*mean[places[:1:-1]]),
        )

        def figures(values: Floats, peak: float = peak, phase: float = phase) -> Floats:
            coherence = complex(saturated(np.array(complex(*values[2:])))[0])
            weight, turn = (
                np.exp(values[1]) * coherence.real,
                phase + np.angle(coherence * np.exp(-1j * phase)),
            )
            return np.array(
                [
                    peak * weight / np.exp(values[0]),
                    weight,
                    abs(coherence),
                    turn,
                    coherence.real,
                    coherence.imag,
                ]
            )

        values, jacobian = with_slopes(figures, mean[places])
        spread = jacobian @ covariance[np.ix_(places, places)] @ jacobian.T
        # Near full coherence the free values are ill determined, although the coherence is not.
        is_shared = values[4:] @ np.linalg.solve(spread[4:, 4:], values[4:]) > _CLEAR_IN_PLANE
        if is_shared and line.is_peak(fit.likelihood.bins.resolution):
            errors, units = np.sqrt(np.diag(spread)).tolist(), ("1/s", "rad/s²", "", "rad")
            height, weight, coherence, turn = map(Estimate, values.tolist(), errors, units)
            yield SharedLine(
                line.center, line.fwhm, height, weight, line.shape, coherence=coherence, phase=turn
            )


def _estimates(fit: Fit, finding: Check) -> Iterator[tuple[str, Estimate]]:
    yield "shared_significance_sigma", Estimate(finding.figures["sigma"], 1.0, "σ")
    yield "zz_hz", fit.estimate({"zz": 1 / (2 * np.pi)}, "Hz")
    # The delay is only a reference for the phase, unless the data pin it to a fraction of a turn.
    if 0 < (delay := fit.estimate({"delay": 1}, "s")).stderr * fit.likelihood.bins.top < 1:
        yield "delay_s", delay
    # How much likelier a qubit is to read 1 when the other is in |1⟩ than when it is in |0⟩.
    yield "readout_crosstalk_0", fit.estimate({"crosstalk.0_from_1": 1})
    yield "readout_crosstalk_1", fit.estimate({"crosstalk.1_from_0": 1})


def _settings_plot(fit: Fit) -> Diagnostic:
    data, rows, nuisance = fit.parts[0]
    fitted = data.predict(matrix_on_bins(fit.noise, data.bins)[0], fit.noise.values, nuisance)[data.shots > 0]
    read, residuals = data.mean[data.shots > 0], fit.linear.residual[rows].reshape(-1, 3)
    series = [
        Series(label, fitted[:, k], read[:, k], residual=residuals[:, k])
        for k, label in enumerate(("qubit 0", "qubit 1", "product"))
    ]
    series.append(Series("fit", fitted.ravel(), fitted.ravel(), curve=True))
    return Diagnostic("settings", "Joint counts: data and fit", "Fitted mean", "Measured mean", tuple(series))
