"""`ccqns compare`."""

from pathlib import Path

from ccqns_experiments.cli.display import say
from ccqns_experiments.cli.outcome import warn
from ccqns_experiments.cli.paths import result_at
from ccqns_experiments.report.changes import write_changes
from ccqns_experiments.storage.earlier import require_no_other_result
from ccqns_experiments.storage.folder import writing_to
from ccqns_lab.plot.changes import findings_of
from ccqns_lab.results.comparison import compare


def compare_folders(before: Path, after: Path, out: Path) -> None:
    require_no_other_result(out, "comparison.json")
    results = result_at(before), result_at(after)
    comparison = compare(*results)
    with writing_to(out):
        write_changes(out, comparison, results, (str(before), str(after)))
    for finding in findings_of(comparison):
        say(finding)
    for warning in (*comparison.warnings, *["Both are the same folder."] * before.samefile(after)):
        warn(warning)
    say(f"Report: {out / 'report.html'}")
