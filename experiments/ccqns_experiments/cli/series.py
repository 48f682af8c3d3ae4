"""`ccqns analyze --along`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ccqns_experiments.cli.analyze import Inputs, stored_target
from ccqns_experiments.cli.display import progress, say, show_table
from ccqns_experiments.cli.outcome import doubts, warn
from ccqns_experiments.report.series import series_tables, write_series_report
from ccqns_experiments.storage import folder as files
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.decay import read_decays, write_decay
from ccqns_lab.io.importing.asking import Unsaid
from ccqns_lab.io.series import SERIES_FILES, write_series
from ccqns_lab.io.system import remove
from ccqns_lab.io.text import Place
from ccqns_lab.results.series import SeriesResult
from ccqns_lab.targets.series import analyze_series

_MOST_SHOWN = 20
_OF_A_SPECTRUM = ("spectrum.csv", "spectrum.png", "weakest_line.csv", "model.json", "next_sequences.csv")


def analyze_along(inputs: Inputs, column: str, out: Path | None, choices: dict[str, Any]) -> None:
    if out is None:
        raise InputError("--out must name a folder for the results, but is missing.")
    if set(inputs.sources) != {files.DECAY}:
        raise InputError("--along must come with decays alone, but there are counts or records.")
    if choices:
        flag = next(iter(choices)).replace("_", "-")
        raise InputError(f"--{flag} must not be given with --along, where it does nothing.")
    paths = inputs.sources[files.DECAY]
    with files.writing_to(out), progress("Fitting") as bar:
        files.require_replaceable(out, inputs.sources)
        earlier, held = stored_target(out), [out / name for name in SERIES_FILES if (out / name).exists()]
        if held and earlier != "series":
            raise InputError(
                f"--out must not overwrite data, but {held[0]} is no result of ours. Choose another."
            )
        try:
            points = read_decays(paths, inputs.where, name_files=True)
        except Unsaid as question:
            path = question.source or paths[0]
            raise question.as_command([path], f"{Path(path).stem}_decay.csv") from None
        with Place(f"{paths[0]}{' and the other files' * bool(paths[1:])}").blamed():
            result = analyze_series(
                points, column, progress=lambda done: bar.update(bar.task_ids[0], completed=done, total=1)
            )
        result = replace(result, warnings=(*doubts, *result.warnings))
        bar.update(bar.task_ids[0], description="Writing the report")
        copy = files.Table(paths, lambda path: write_decay(path, points))
        files.store_tables(out, {files.DECAY: copy}, inputs.settings.analysis)
        for name in _OF_A_SPECTRUM if earlier else ():
            remove(out / name)
        write_series(out, result)
        write_series_report(out, result, {"along": result.column})
    show_series(result, out)


def show_series(result: SeriesResult, out: Path) -> None:
    for warning in result.warnings[:_MOST_SHOWN]:
        warn(warning)
    for rows in series_tables(result).values():
        show_table(rows[:_MOST_SHOWN])
        if rows[_MOST_SHOWN:]:
            say(f"And {len(rows) - _MOST_SHOWN:,} more, in summary.json.")
    say(f"Report: {out / 'report.html'}")
