"""`ccqns analyze`."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

from ccqns_experiments.cli.display import progress, show_result, with_doubts
from ccqns_experiments.cli.importing import wanted_values
from ccqns_experiments.cli.outcome import warn
from ccqns_experiments.storage import folder as files
from ccqns_experiments.storage.folder import Table
from ccqns_experiments.storage.settings import FolderSettings, OptionsTable, RunState
from ccqns_experiments.storage.signs import corrected_rows, corrected_sequences
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.coordinates import Mixed, require_one_qubit
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Count, Measurements
from ccqns_lab.core.timed import PairShotRecord, Record, ShotRecord
from ccqns_lab.io.counts import read_measurements, write_measurements
from ccqns_lab.io.decay import read_decays, write_decay
from ccqns_lab.io.importing.asking import Unsaid, flags_of
from ccqns_lab.io.limits import LimitsTable
from ccqns_lab.io.record import read_record, write_record
from ccqns_lab.io.results import read_summary
from ccqns_lab.io.sequences import read_sequences, write_sequences
from ccqns_lab.io.series import SERIES_FILES
from ccqns_lab.io.system import command_line, remove
from ccqns_lab.io.text import Place
from ccqns_lab.results.result import Result


@dataclass(frozen=True)
class Inputs:
    """The files of each table by its name in an output folder, and the settings that came with them."""

    sources: dict[str, list[Path]]
    settings: FolderSettings = field(default_factory=FolderSettings)
    run_dir: Path | None = None
    where: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Analysed:
    result: Result
    sequences: list[PulseSequence]
    options: OptionsTable
    tables: dict[str, Table]


def find_inputs(
    run_dir: Path | None,
    sequences: list[Path],
    counts: list[Path],
    decay: list[Path],
    record: Sequence[Path] = (),
    where: Sequence[str] = (),
) -> Inputs:
    named = {
        "RUN_DIR": run_dir,
        "--sequences": sequences,
        "--counts": counts,
        "--decay": decay,
        "--record": record,
    }
    given = [name for name, value in named.items() if value]
    if bool(run_dir) == bool(sequences or counts or decay or record) or bool(sequences) != bool(counts):
        raise InputError(
            "analyze must be given RUN_DIR, or else any of --sequences with --counts, --decay and --record, "
            f"but has {' and '.join(given) or 'none of them'}."
        )
    if where and not (decay or (run_dir and (run_dir / files.DECAY).is_file())):
        raise InputError("--where must come with decays, whose points it picks, but there are none.")
    if run_dir:
        return replace(_inputs_in(run_dir), where=wanted_values(where))
    for flag, paths in (("--counts", counts), ("--decay", decay), ("--record", record)):
        if len({path.resolve() for path in paths}) < len(paths):
            raise InputError(f"Each {flag} file must be given once, or its shots would count twice.")
    tables = {files.SEQUENCES: sequences, files.COUNTS: counts, files.DECAY: decay}
    tables |= {files.record_name(index): [path] for index, path in enumerate(record)}
    return Inputs({name: paths for name, paths in tables.items() if paths}, where=wanted_values(where))


def analyze_inputs(inputs: Inputs, out: Path | None, choices: dict[str, Any], limits: dict[str, Any]) -> None:
    """Analyse with the stored options, as far as `choices` and `limits` leave them."""
    if out is None:
        raise InputError("--out must name a folder for the results, but is missing.")
    with files.writing_to(out), progress("Analysing") as bar:
        files.require_replaceable(out, inputs.sources)
        work = _tomography if files.COUNTS in inputs.sources else _decay
        records, copies = _records(inputs, out)
        done = work(inputs, records, choices, limits)
        bar.update(bar.task_ids[0], description="Writing the report")
        from ccqns_experiments.storage.results import store_result, with_qubit_time

        result = with_qubit_time(with_doubts(done.result), inputs.run_dir)
        for name in SERIES_FILES if stored_target(out) == "series" else ():
            remove(out / name)
        files.store_tables(out, done.tables | copies, done.options)
        store_result(
            out, result, done.sequences, FolderSettings(analysis=done.options, run=inputs.settings.run)
        )
    show_result(result, out)


def stored_target(folder: Path) -> str | None:
    """Of the result that the folder holds. Without one, files of our names there are the user's own."""
    return read_summary(folder).get("target") if (folder / files.SUMMARY).is_file() else None


def _inputs_in(folder: Path) -> Inputs:
    if not folder.is_dir():
        what = "a file" if folder.exists() else "missing"
        raise InputError(f"RUN_DIR must be an --out folder of run or analyze, but {folder} is {what}.")
    settings = files.read_settings(folder)
    kinds = ((files.SEQUENCES, files.COUNTS), (files.DECAY,), files.records_in(folder))
    paths = {name: files.table_in(folder, name) for names in kinds for name in names}
    if held := [name for names in kinds if all(paths[name].is_file() for name in names) for name in names]:
        return Inputs({name: [paths[name]] for name in held}, settings, folder)
    if several := files.qubit_folders(folder):
        raise InputError(f"RUN_DIR must be one qubit's, such as {several[0]}, but {folder} holds several.")
    raise InputError(
        f"RUN_DIR must hold {files.SEQUENCES} and {files.COUNTS}, or {files.DECAY}, but {folder} does not."
    )


def _records(inputs: Inputs, out: Path) -> tuple[list[Record], dict[str, Table]]:
    """Also the copies that `out` needs. A run's own blocks are one record, which its folder holds already."""
    sources = {name: paths for name, paths in inputs.sources.items() if name.startswith(files.RECORD)}
    records = {name: read_record(path) for name, (path,) in sources.items()}
    if inputs.run_dir and (blocks := files.read_blocks(inputs.run_dir)):
        if out.samefile(inputs.run_dir):
            return [ShotRecord.joined(blocks)], {}
        records[files.record_name(len(records))] = ShotRecord.joined(blocks)
    copies = {
        name: Table(sources.get(name, ()), partial(write_record, record=record))
        for name, record in records.items()
    }
    return list(records.values()), copies


def _tomography(
    inputs: Inputs, records: list[Record], choices: dict[str, Any], limits: dict[str, Any]
) -> _Analysed:
    options = inputs.settings.analysis.changed(choices)
    sequences = _joined_sequences(inputs.sources[files.SEQUENCES])
    paths = inputs.sources[files.COUNTS]
    points, tables = _decay_table(inputs)
    names = [sequence.name for sequence in sequences]
    measurements = sum((read_measurements(path, sequences=names) for path in paths), Measurements(()))

    if measurements.are_of_pair and "target" not in choices:
        options = options.changed({"target": "cross"})
    if run := inputs.settings.run:
        _warn_if_unfinished(run, measurements)
        if run.old_signs and run.old_signs.mirrored:
            rows = cast(Sequence[Count], measurements.rows)
            measurements = Measurements(corrected_rows(rows, sequences, run.old_signs, options.target))
            sequences = corrected_sequences(sequences, run.old_signs)

    from ccqns_lab.control.spin_lock import limits_of
    from ccqns_lab.targets.analyze import analyze

    if limits:
        usual = options.limits or LimitsTable.of(limits_of(sequences))
        options = options.changed({"limits": usual.model_dump() | limits})
    with Place(", ".join(map(str, paths + inputs.sources.get(files.DECAY, [])))).blamed():
        result = analyze(sequences, measurements, options.options(), decays=points, records=records)
    tables |= {
        files.SEQUENCES: Table(
            inputs.sources[files.SEQUENCES], lambda path: write_sequences(path, sequences)
        ),
        files.COUNTS: Table(paths, lambda path: write_measurements(path, measurements)),
    }
    return _Analysed(
        result, [sequence for sequence in sequences if sequence.name in measurements], options, tables
    )


def _warn_if_unfinished(run: RunState, measurements: Measurements) -> None:
    planned = {name: shots for added in run.rounds for name, shots in added.items()}
    pooled, most = Counter[tuple[str, str, str]](), Counter[str]()
    for row in (row for row in measurements.rows if isinstance(row, Count)):
        pooled[row.sequence, row.prepare, row.measure] += row.shots
        most[row.sequence] = max(most[row.sequence], pooled[row.sequence, row.prepare, row.measure])
    taken = sum(min(most[name], shots) for name, shots in planned.items())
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


def _decay(
    inputs: Inputs, records: list[Record], choices: dict[str, Any], limits: dict[str, Any]
) -> _Analysed:
    joint = any(isinstance(record, PairShotRecord) for record in records)
    if choices.get("target", "cross" if joint else inputs.settings.analysis.target) == "cross":
        from ccqns_lab.targets.analyze import analyze

        options = inputs.settings.analysis.changed(choices | {"target": "cross"})
        result = analyze(
            [], Measurements(()), options.options(), decays=_decay_table(inputs)[0], records=records
        )
        return _Analysed(result, [], options, {})
    usual = OptionsTable().model_dump()
    if idle := [
        name
        for name, value in (choices | limits).items()
        if name not in ("model", "t1_us", "max_evaluations") and value != usual.get(name)
    ]:
        raise InputError(
            f"--{idle[0].replace('_', '-')} must not be given for decay data, where it does nothing."
        )
    options = inputs.settings.analysis.changed(choices)
    points, tables = _decay_table(inputs)

    from ccqns_lab.targets.analyze import analyze_decay

    with Place(", ".join(str(path) for paths in inputs.sources.values() for path in paths)).blamed():
        own = options.options()
        result = analyze_decay(
            points, model=own.model, t1=own.t1, records=records, max_evaluations=own.max_evaluations
        )
    return _Analysed(result, [], options, tables)


def _decay_table(inputs: Inputs) -> tuple[list[DecayPoint], dict[str, Table]]:
    if not (paths := inputs.sources.get(files.DECAY)):
        return [], {}
    try:
        points = read_decays(paths, inputs.where)
        require_one_qubit(points)
    except Unsaid as question:
        path = question.source or paths[0]
        raise question.as_command([path], f"{Path(path).stem}_decay.csv") from None
    except Mixed as mixed:
        given = (
            [inputs.run_dir]
            if inputs.run_dir
            else [
                word
                for name, own in inputs.sources.items()
                for path in own
                for word in (_flag_of(name), path)
            ]
        )
        where = flags_of({"where": {**inputs.where, **mixed.where}})
        command = command_line(["ccqns", "analyze", *given, *where, "--out", "result"])
        along = f"Give --along {next(iter(mixed.where))}"
        raise InputError(f"{mixed.explanation} {along} for all. Pick one:\n  {command}") from None
    return points, {files.DECAY: Table(paths, lambda copy: write_decay(copy, points))}


def _flag_of(table: str) -> str:
    return "--record" if table.startswith(files.RECORD) else f"--{Path(table).stem}"
