"""The result files and the report of a folder."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ccqns_experiments.report.page import write_report
from ccqns_experiments.storage.folder import qubit_folder
from ccqns_experiments.storage.settings import QUBIT_TIME, FolderSettings, TimeFile
from ccqns_lab.control.pairs import as_pair
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.records import Estimate
from ccqns_lab.io.results import read_json, write_result
from ccqns_lab.io.settings import validate
from ccqns_lab.results.result import Result


def with_qubit_time(result: Result, run_dir: Path | None) -> Result:
    """The result of analysing a run's folder again, with the time that the run has taken."""
    if run_dir is None or not (path := run_dir / QUBIT_TIME).is_file():
        return result
    seconds = validate(TimeFile, read_json(path), source=path).playing_s
    return replace(result, estimates={**result.estimates, "qubit_seconds": Estimate(seconds, 0.0, "s")})


def store_result(
    folder: Path,
    result: Result,
    sequences: Sequence[PulseSequence],
    settings: FolderSettings,
    truth: Callable[..., Any] | None = None,
    own_truths: Sequence[Callable[..., Any] | None] = (None, None),
) -> None:
    """Write the result files, then the report. `truth` is a simulated spectrum to draw beside the result.

    For a pair that is S₀₁, and `own_truths` are its qubits' spectra.
    """
    setup = settings.run.setup if settings.run else {}
    analysis = settings.analysis.model_dump()
    if result.target in ("decay", "record"):
        analysis = {name: analysis[name] for name in ("model", "t1_us")}
    if not analysis.get("record_s"):
        analysis.pop("record_s", None)
    limits = analysis.pop("limits", None) or {}
    shown = {
        key: value
        for key, value in (setup | analysis | limits).items()
        if value is not None and not key.endswith("_digest")
    }
    write_result(folder, result, seed=setup.get("seed"), settings=shown)
    for qubit, own in enumerate(result.qubits):
        trains = [as_pair(sequence).trains[qubit] for sequence in sequences]
        write_report(qubit_folder(folder, qubit), own, trains, settings=shown, truth=own_truths[qubit])
    write_report(folder, result, sequences, settings=shown, truth=truth)
