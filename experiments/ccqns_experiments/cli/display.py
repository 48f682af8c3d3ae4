"""Progress bars on a terminal, and short tables on standard output."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from ccqns_experiments.cli.outcome import doubts, printable, warn
from ccqns_lab.control.requests import Request, reference_shots, required_settings
from ccqns_lab.core.options import Target
from ccqns_lab.io.results import line_in_hertz
from ccqns_lab.plot.wording import TIMES, abridged, keyed, label, line_facts
from ccqns_lab.results.result import Result

_STYLES = {
    "converged": "green",
    "pass": "green",
    "needs_more": "yellow",
    "budget_spent": "yellow",
    "warn": "yellow",
    "inconsistent": "red",
    "fail": "red",
}
_MOST_LINES = 6


def say(text: object) -> None:
    print(printable(text), flush=True)


@contextmanager
def progress(description: str) -> Iterator[Progress]:
    """One bar on standard error, if that is a terminal. It pulses until it is given a total."""
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    hidden = not console.is_terminal
    with Progress(
        *columns, console=console, transient=True, disable=hidden, redirect_stdout=Console().is_terminal
    ) as bar:
        bar.add_task(description, total=None)
        yield bar


def show_table(rows: Iterable[tuple[str, str]]) -> None:
    cells = [(printable(name), printable(value)) for name, value in rows]
    width = max((len(name) for name, _ in cells), default=0) + 2
    console = Console()
    for name, value in cells:
        console.print(
            Text.assemble((name.ljust(width), "bold"), (value, _STYLES.get(value, ""))), soft_wrap=True
        )


def with_doubts(result: Result) -> Result:
    """The result, with the warnings that arose on the way to it."""
    return replace(result, warnings=tuple(dict.fromkeys((*doubts, *result.warnings))))


def show_result(result: Result, folder: Path) -> None:
    show_table(_result_rows(result))
    for warning in result.warnings:
        warn(warning)
    if result.requests:
        say(f"Measure next: {folder / 'next_sequences.csv'}")
        say(reference_advice(result.requests, "cross" if result.target == "cross" else "psd"))
    say(f"Report: {folder / 'report.html'}")


def reference_advice(requests: Sequence[Request], target: Target) -> str:
    """A table of sequences cannot list the settings that have no train."""
    settings = " ".join(map("/".join, required_settings(target, None)))
    return (
        f"With them, measure the sequence `reference`, which plays no train: "
        f"{reference_shots(requests):,} shots for each prepare/measure of {settings}."
    )


def show_comparison(results: Mapping[str, Result], folder: Path) -> None:
    """A row for each qubit, by the name of its folder."""
    show_table((name, ", ".join(_main_facts(result))) for name, result in results.items())
    for name, result in results.items():
        for warning in result.warnings:
            warn(warning if warning in doubts else f"{name}: {warning}")
    say(f"Report: {folder / 'report.html'}")


def _main_facts(result: Result) -> Iterator[str]:
    yield result.status
    yield from (
        f"{label(key)} {keyed(key, result.estimates[key])}" for key in TIMES if key in result.estimates
    )
    yield f"lines: {len(result.lines)}"


def _result_rows(result: Result) -> Iterator[tuple[str, str]]:
    yield "Status", result.status
    for number, line in enumerate(result.lines[:_MOST_LINES], start=1):
        facts = [text if title == "shape" else f"{title} {text}" for title, text in line_facts(line)]
        yield f"Line {number}", ", ".join([keyed("center_hz", line_in_hertz(line)["center_hz"]), *facts])
    if len(result.lines) > _MOST_LINES:
        yield "", f"and {len(result.lines) - _MOST_LINES} more in summary.json"
    if result.spectra and not result.lines:
        yield "Lines", "none found"
    for key, estimate in (shown := abridged(result.estimates)).items():
        if not key.startswith("comb_"):
            yield label(key), keyed(key, estimate)
    if len(shown) < len(result.estimates):
        yield "", f"and {len(result.estimates) - len(shown):,} more in summary.json"
    for qubit, own in enumerate(result.qubits):
        if own.model:
            yield f"Qubit {qubit}", ", ".join(list(_main_facts(own))[1:])
    for check in result.checks:
        found = result.qubits and {0: "not found", 1: "found"}.get(int(check.figures.get("detected", -1)))
        found = {"gaussian_noise": "jumps are not excluded"}.get(check.name, found)
        yield (label(check.name), found) if found else (f"Check: {label(check.name)}", check.verdict)
