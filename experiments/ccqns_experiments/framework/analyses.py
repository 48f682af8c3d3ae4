"""The analysis of noise spectroscopy as a qiskit-experiments analysis."""

from collections.abc import Iterator
from dataclasses import asdict, fields, replace
from typing import Any, ClassVar

from qiskit.providers import Options
from qiskit_experiments.framework import (
    AnalysisConfig,
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
    FigureData,
)
from uncertainties import ufloat

from ccqns_experiments.acquisition.capabilities import playable_limits
from ccqns_experiments.acquisition.loop import analyze_rows, with_cost
from ccqns_experiments.acquisition.meter import train_label
from ccqns_experiments.acquisition.tallies import as_count
from ccqns_experiments.framework.dataset import spectra_dataset
from ccqns_experiments.storage.settings import OptionsTable
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError, suggest
from ccqns_lab.core.options import AnalysisOptions, DriveLimits, Target, tighter_limits
from ccqns_lab.core.records import Estimate
from ccqns_lab.core.timed import PairShotRecord, ShotRecord
from ccqns_lab.design.auto_policy import USUAL_RECORD
from ccqns_lab.io.circuits import sequence_from_json
from ccqns_lab.plot.figures import result_figures
from ccqns_lab.results.result import Result

_CHOICES = tuple(field.name for field in fields(AnalysisOptions) if field.name != "target")
_LINE_UNITS = {"center": "rad/s", "fwhm": "rad/s", "height": "1/s", "weight": "rad/s²"}
_UNIT_OF_SUFFIX = {"_per_s": "1/s", "_hz": "Hz", "_ns": "ns", "_us": "µs", "_s": "s", "_k": "K"}
_QUALITY = {"pass": "good", "warn": "bad", "fail": "bad", "skipped": "unknown"}


class SpectroscopyAnalysis(BaseAnalysis):
    """Gives the status, lines, estimates and checks as results, and the spectra as the artifact `spectra`."""

    target: ClassVar[Target]

    @classmethod
    def _default_options(cls) -> Options:
        """Default analysis options.

        Analysis Options:
            method, precision, budget, logarithm, limits, model, t1, total_shots, record, max_evaluations,
                components, policies: As in `ccqns_lab.AnalysisOptions`.
            plot (bool): Whether to draw figures.
        """
        options = super()._default_options()
        options.update_options(plot=True, **{name: getattr(AnalysisOptions, name) for name in _CHOICES})
        return options

    def set_options(self, **fields: Any) -> None:
        """Set options. Bad ones are refused here, as errors in the analysis thread do not raise."""
        # A composite analysis hands all its components the same options, so only near misses are refused.
        for name in fields.keys() - vars(self.options).keys():
            if hint := suggest(name, _CHOICES):
                raise InputError(f"The analysis option {name!r} is unknown.{hint}")
        if isinstance(fields.get("limits"), dict):
            fields["limits"] = DriveLimits(**fields["limits"])
        OptionsTable.of(
            replace(self.choices(), **{name: fields[name] for name in _CHOICES if name in fields})
        )
        super().set_options(**fields)

    def config(self) -> AnalysisConfig:
        config = super().config()
        limits = config.options.get("limits")
        return replace(config, options=config.options | {"limits": asdict(limits)}) if limits else config

    def choices(self, backend: Any = None) -> AnalysisOptions:
        """The options as the pipeline takes them, within the backend's limits."""
        asked = AnalysisOptions(target=self.target, **{name: self.options[name] for name in _CHOICES})
        return replace(asked, limits=playable_limits(backend, asked))

    def result(self, experiment_data: ExperimentData) -> Result:
        """The whole result, with its noise model and next sequences. Waits for it, and raises errors."""
        if errors := experiment_data.block_for_results().job_errors():
            raise RuntimeError(f"A job of the experiment failed: {errors.strip()}")
        return self._result(experiment_data)

    def _result(self, experiment_data: ExperimentData) -> Result:
        sequences, data = _sequences(experiment_data), experiment_data.data()
        _require_own_trains(sequences, data)
        rows = tuple(as_count(datum["metadata"], datum["counts"]) for datum in data)
        # The limits are those of the time of measuring, as the instrument may be closed or changed by now.
        stored, asked = experiment_data.metadata.get("limits"), self.choices()
        limits = tighter_limits(DriveLimits(**stored) if stored else None, asked.limits)
        shots, duration = (
            experiment_data.metadata.get("timed_shots"),
            experiment_data.metadata.get("record", 0.0),
        )
        record = (PairShotRecord if "outcomes1" in shots else ShotRecord)(**shots) if shots else None
        options = replace(asked, limits=limits, record=duration)
        if (cost := experiment_data.metadata.get("qubit_time")) is None:
            return analyze_rows(sequences, rows, options, record)
        # A cap on the run's time may have set the budget of `auto`.
        options = replace(options, total_shots=cost["total_shots"] or options.total_shots)
        return with_cost(analyze_rows(sequences, rows, options, record), cost["seconds"], cost["shortfall"])

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[FigureData]]:
        result = self._result(experiment_data)
        entries = [*_entries(result), ArtifactData(name="spectra", data=spectra_dataset(result))]
        for qubit, own in enumerate(result.qubits):
            entries.append(ArtifactData(name=f"spectra_qubit{qubit}", data=spectra_dataset(own)))
        # A composite experiment says through this attribute whether it wants its components' figures.
        if not self.options.plot or getattr(self, "_generate_figures", None) == "never":
            return entries, []
        qubits = "_".join(map(str, self._get_experiment_components(experiment_data)))
        figures = result_figures(result, _sequences(experiment_data))
        return entries, [FigureData(figure, name=f"{name}_{qubits}.svg") for name, figure in figures.items()]


class PsdAnalysis(SpectroscopyAnalysis):
    """Estimates S̃⁽⁺⁾ and its narrow lines."""

    target = "psd"


class AutoAnalysis(PsdAnalysis):
    """Estimates S̃⁽⁺⁾ over all the decades that `auto` reached, with T1, T2* and T2. `record` is 1200 s."""

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(record=USUAL_RECORD)
        return options


class QuantumAnalysis(SpectroscopyAnalysis):
    """Estimates S̃⁽⁻⁾ beside S̃⁽⁺⁾, and tests whether the bath is classical."""

    target = "quantum"


class BispectrumAnalysis(SpectroscopyAnalysis):
    """Estimates S̃_zzz and S̃_xzz beside S̃⁽⁺⁾, and tests whether the noise is Gaussian."""

    target = "bispectrum"


class AxesAnalysis(SpectroscopyAnalysis):
    """Estimates the spectra on x, y and z and of the drive's amplitude, and their cross-spectra."""

    target = "axes"


class CrossAnalysis(SpectroscopyAnalysis):
    """Estimates the cross-spectrum S₀₁ of two qubits and their own spectra, and tests for shared noise.

    With `run_adaptive`, the option `record` adds so many seconds of timed shots, for the slow cross-spectrum.
    """

    target = "cross"


def _sequences(experiment_data: ExperimentData) -> tuple[PulseSequence, ...]:
    if "sequences" not in experiment_data.metadata:
        raise InputError(
            "The data must come from a spectroscopy experiment, but its metadata have no sequences. "
            "For a composite experiment, pass flatten_results=False and take its child_data()."
        )
    return tuple(map(sequence_from_json, experiment_data.metadata["sequences"]))


def _require_own_trains(sequences: tuple[PulseSequence, ...], data: list[dict[str, Any]]) -> None:
    """Data of an earlier release do not say which train was played, and pass."""
    trains = {sequence.name: train_label(sequence)["train"] for sequence in sequences}
    for metadata in (datum["metadata"] for datum in data):
        if (own := trains.get(metadata["sequence"])) and metadata.get("train", own) != own:
            raise InputError(
                f"A name must mean one sequence, but some counts of {metadata['sequence']!r} were measured "
                "with another train than this experiment's. Give different trains different names."
            )


def _entries(result: Result) -> Iterator[AnalysisResultData]:
    sound = result.status != "inconsistent" and all(check.verdict != "fail" for check in result.checks)
    finished = _quality(sound and result.status == "converged")
    yield AnalysisResultData(
        "status", result.status, quality=finished, extra={"warnings": list(result.warnings)}
    )
    for number, line in enumerate(result.lines, start=1):
        for name, unit in _LINE_UNITS.items():
            yield _number(f"line{number}_{name}", (own := getattr(line, name)), own.unit or unit, finished)
        if line.channel != "z":
            yield AnalysisResultData(f"line{number}_channel", line.channel, quality=finished)
    for name, estimate in result.estimates.items():
        by_name = next((unit for suffix, unit in _UNIT_OF_SUFFIX.items() if name.endswith(suffix)), "")
        yield _number(name, estimate, estimate.unit or by_name, _quality(sound))
    for check in result.checks:
        extra = {"message": check.message, "figures": {key: float(x) for key, x in check.figures.items()}}
        yield AnalysisResultData(
            f"check_{check.name}", check.verdict, quality=_QUALITY[check.verdict], extra=extra
        )


def _number(name: str, estimate: Estimate, unit: str, quality: str) -> AnalysisResultData:
    value = ufloat(estimate.value, estimate.stderr) if estimate.stderr else float(estimate.value)
    return AnalysisResultData(name, value, quality=quality, extra={"unit": unit})


def _quality(good: bool) -> str:
    return "good" if good else "bad"
