"""`ccqns diagnose`."""

from collections.abc import Iterator
from pathlib import Path

from ccqns_experiments.cli.analyze import find_inputs
from ccqns_experiments.cli.display import progress, say, show_table
from ccqns_experiments.cli.outcome import warn
from ccqns_experiments.report.sources import write_diagnosis
from ccqns_experiments.storage import folder as files
from ccqns_experiments.storage.earlier import require_no_other_result
from ccqns_lab.io.counts import read_measurements
from ccqns_lab.io.decay import read_decay
from ccqns_lab.io.facts import as_facts
from ccqns_lab.io.sequences import read_sequences
from ccqns_lab.io.text import Place
from ccqns_lab.plot import sources as words
from ccqns_lab.plot.wording import keyed
from ccqns_lab.results.diagnosis import Diagnosis
from ccqns_lab.targets.diagnose import diagnose


def diagnose_folder(run_dir: Path, facts_file: Path | None, out: Path) -> None:
    facts, inputs = as_facts(facts_file), find_inputs(run_dir, [], [], [])
    if not (out.exists() and out.samefile(run_dir)):
        require_no_other_result(out, "diagnosis.json")
    paths = {name: path for name, (path,) in inputs.sources.items()}
    sequences = read_sequences(paths[files.SEQUENCES]) if files.COUNTS in paths else []
    names = [sequence.name for sequence in sequences]
    rows = read_measurements(paths[files.COUNTS], sequences=names) if sequences else None
    decays = read_decay(paths[files.DECAY]) if files.DECAY in paths else []
    with files.writing_to(out), progress("Fitting sources"):
        with Place(run_dir).blamed():
            options = inputs.settings.analysis.options()
            found = diagnose(
                sequences, rows, options, decays=decays, facts=facts.model_dump(exclude_none=True)
            )
        write_diagnosis(out, found, facts, run_dir / "report.html")
    show_table(_rows(found))
    for warning in found.warnings:
        warn(warning)
    say(f"Report: {out / 'report.html'}")


def _rows(diagnosis: Diagnosis) -> Iterator[tuple[str, str]]:
    yield "T2, echo", keyed("t2_s", diagnosis.t2)
    for source in diagnosis.sources:
        yield words.title_of(source), f"{words.share_of(source)}, T2 without it {words.t2_without(source)}"
        yield from ((f"  {name}", text) for name, text in words.figures_of(source))
    yield from words.bounds_of(diagnosis)
