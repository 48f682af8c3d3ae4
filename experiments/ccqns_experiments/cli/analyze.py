"""`ccqns analyze`."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ccqns_experiments.cli.display import progress, show_result, with_doubts
from ccqns_experiments.cli.outcome import warn
from ccqns_experiments.storage import folder as files
from ccqns_experiments.storage.folder import Table
from ccqns_experiments.storage.settings import FolderSettings, LimitsTable, OptionsTable, RunState
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Measurements
from ccqns_lab.inference.result import Result
from ccqns_lab.io.counts import read_measurements, write_measurements
from ccqns_lab.io.decay import read_decay, write_decay
from ccqns_lab.io.sequences import read_sequences, write_sequences
from ccqns_lab.io.text import Place


@dataclass(frozen=True)
class Inputs:
    """The files of each table by its name in an output folder, and the settings that came with them."""

    sources: dict[str, list[Path]]
    settings: FolderSettings = field(default_factory=FolderSettings)


@dataclass(frozen=True)
class _Analysed:
    result: Result
    sequences: list[PulseSequence]
    options: OptionsTable
    tables: dict[str, Table]


def find_inputs(
    run_dir: Path | None, sequences: list[Path], counts: list[Path], decay: Path | None
) -> Inputs:
    named = {"RUN_DIR": run_dir, "--sequences": sequences, "--counts": counts, "--decay": decay}
    given = [name for name, value in named.items() if value]
    if given not in (["RUN_DIR"], ["--sequences", "--counts"], ["--decay"]):
        raise InputError(
            "analyze must be given RUN_DIR, or --sequences with --counts, or --decay, "
            f"but has {' and '.join(given) or 'none of them'}."
        )
    if run_dir:
        return _inputs_in(run_dir)
    return Inputs({files.DECAY: [decay]} if decay else {files.SEQUENCES: sequences, files.COUNTS: counts})


def analyze_inputs(inputs: Inputs, out: Path | None, choices: dict[str, Any], limits: dict[str, Any]) -> None:
    """Analyse with the stored options, as far as `choices` and `limits` leave them."""
    if out is None:
        raise InputError("--out must name a folder for the results, but is missing.")
    with files.writing_to(out), progress("Analysing") as bar:
        files.require_replaceable(out, inputs.sources)
        work = _decay if files.DECAY in inputs.sources else _tomography
        done = work(inputs, choices, limits)
        bar.update(bar.task_ids[0], description="Writing the report")
        from ccqns_experiments.storage.results import store_result

        result = with_doubts(done.result)
        files.store_tables(out, done.tables, done.options)
        store_result(
            out, result, done.sequences, FolderSettings(analysis=done.options, run=inputs.settings.run)
        )
    show_result(result, out)


def _inputs_in(folder: Path) -> Inputs:
    if not folder.is_dir():
        what = "a file" if folder.exists() else "missing"
        raise InputError(f"RUN_DIR must be an --out folder of run or analyze, but {folder} is {what}.")
    settings = files.read_settings(folder)
    for names in ((files.SEQUENCES, files.COUNTS), (files.DECAY,)):
        if all((folder / name).is_file() for name in names):
            return Inputs({name: [folder / name] for name in names}, settings)
    raise InputError(
        f"RUN_DIR must hold {files.SEQUENCES} and {files.COUNTS}, or {files.DECAY}, but {folder} does not."
    )


def _tomography(inputs: Inputs, choices: dict[str, Any], limits: dict[str, Any]) -> _Analysed:
    options = inputs.settings.analysis.changed(choices)
    sequences = _joined_sequences(inputs.sources[files.SEQUENCES])
    paths = inputs.sources[files.COUNTS]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("Each --counts file must be given once, or its shots would count twice.")
    names = [sequence.name for sequence in sequences]
    measurements = sum((read_measurements(path, sequences=names) for path in paths), Measurements(()))

    if inputs.settings.run:
        _warn_if_unfinished(inputs.settings.run, measurements)

    from ccqns_lab.control.spin_lock import limits_of
    from ccqns_lab.targets.analyze import analyze

    if limits:
        usual = options.limits or LimitsTable.of(limits_of(sequences))
        options = options.changed({"limits": usual.model_dump() | limits})
    with Place(", ".join(map(str, paths))).blamed():
        result = analyze(sequences, measurements, options.options())
    tables = {
        files.SEQUENCES: Table(
            inputs.sources[files.SEQUENCES], lambda path: write_sequences(path, sequences)
        ),
        files.COUNTS: Table(paths, lambda path: write_measurements(path, measurements)),
    }
    return _Analysed(result, [each for each in sequences if each.name in measurements], options, tables)


def _warn_if_unfinished(run: RunState, measurements: Measurements) -> None:
    planned = {name: shots for added in run.rounds for name, shots in added.items()}
    taken = sum(min(measurements.grid(name).shots.max(), shots) for name, shots in planned.items())
    if taken < sum(planned.values()):
        share = math.floor(100 * taken / sum(planned.values()))
        warn(f"The run is unfinished: it has {share}% of its planned shots. --resume goes on with it.")


def _joined_sequences(paths: list[Path]) -> list[PulseSequence]:
    joined: dict[str, PulseSequence] = {}
    for path in paths:
        for sequence in read_sequences(path):
            if joined.setdefault(sequence.name, sequence) != sequence:
                raise Place(path).error(
                    f"A name must mean one sequence, but an earlier file gives another {sequence.name!r}."
                )
    return list(joined.values())


def _decay(inputs: Inputs, choices: dict[str, Any], limits: dict[str, Any]) -> _Analysed:
    usual = OptionsTable().model_dump()
    if idle := [
        name for name, value in (choices | limits).items() if name != "model" and value != usual.get(name)
    ]:
        raise InputError(
            f"--{idle[0].replace('_', '-')} must not be given for decay data, where it does nothing."
        )
    options = inputs.settings.analysis.changed(choices)
    (path,) = inputs.sources[files.DECAY]
    points = read_decay(path)

    from ccqns_lab.targets.decay import analyze_decay

    with Place(path).blamed():
        result = analyze_decay(points, model=options.model)
    return _Analysed(
        result, [], options, {files.DECAY: Table([path], lambda copy: write_decay(copy, points))}
    )
