"""Progress bars on a terminal, and short tables on standard output."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from ccqns_experiments.cli.outcome import doubts, printable, warn
from ccqns_lab.analysis.result import Estimate, Result
from ccqns_lab.formats.results import line_in_hertz

_STYLES = {
    "converged": "green",
    "pass": "green",
    "needs_more": "yellow",
    "budget_spent": "yellow",
    "warn": "yellow",
    "inconsistent": "red",
    "fail": "red",
}
_PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}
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
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", overflow="fold")
    table.add_column(overflow="fold")
    for label, value in rows:
        table.add_row(
            Text(printable(label)), Text(printable(value), _STYLES.get(value.partition(":")[0], ""))
        )
    console = Console()
    Console(width=None if console.is_terminal else 120).print(table)


def with_error(estimate: Estimate, unit: str = "") -> str:
    """`3.6458 ± 0.0012 MHz`: two digits of the error, and a prefix for hertz and seconds."""
    value, error = estimate.value, estimate.stderr
    if unit in ("Hz", "s") and math.isfinite(value) and value:
        size = max(abs(value), error if math.isfinite(error) else 0)
        power = min(max(3 * math.floor(math.log10(size) / 3), -9), 9)
        value, error, unit = value / 10**power, error / 10**power, _PREFIXES[power] + unit
    if not (math.isfinite(value) and 1e-9 < error < 1e9):
        return f"{value:.4g} ± {error:.2g} {unit}".strip()
    digits = 1 - math.floor(math.log10(error))
    shown = (f"{round(each, digits) + 0:,.{max(digits, 0)}f}" for each in (value, error))
    return f"{' ± '.join(shown)} {unit}".strip()


def with_doubts(result: Result) -> Result:
    """The result, with the warnings that arose on the way to it."""
    return replace(result, warnings=tuple(dict.fromkeys((*doubts, *result.warnings))))


def show_result(result: Result, folder: Path) -> None:
    show_table(_result_rows(result))
    for warning in result.warnings:
        warn(warning)
    if result.requests:
        say(f"Measure next: {folder / 'next_sequences.csv'}")
    say(f"Report: {folder / 'report.html'}")


def _result_rows(result: Result) -> Iterator[tuple[str, str]]:
    yield "status", result.status
    for number, line in enumerate(result.lines[:_MOST_LINES], start=1):
        figures = line_in_hertz(line)
        center, width = (with_error(figures[key], "Hz") for key in ("center_hz", "fwhm_hz"))
        yield f"line {number}", f"{center}, FWHM {width}, height {with_error(line.height, '/s')}"
    if len(result.lines) > _MOST_LINES:
        yield "", f"and {len(result.lines) - _MOST_LINES} more in summary.json"
    if not result.lines:
        yield "lines", "none found"
    for name, estimate in result.estimates.items():
        if not name.startswith("comb_"):
            yield name, with_error(estimate)
    for check in result.checks:
        yield f"check {check.name}", check.verdict
