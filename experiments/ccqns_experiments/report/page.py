"""report.html: one page that needs no network, with its plots also as PNG files."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ccqns_experiments.report.figures import result_plots
from ccqns_lab.analysis.result import Result
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.formats.atomic import write_atomically
from ccqns_lab.formats.display.canvas import png
from ccqns_lab.formats.display.markup import templates
from ccqns_lab.formats.display.spectrum import Truth
from ccqns_lab.formats.results import versions

_PLOTS = "report_plots"


def write_report(
    folder: str | Path,
    result: Result,
    sequences: Sequence[PulseSequence] = (),
    *,
    settings: Mapping[str, Any] | None = None,
    truth: Truth | None = None,
) -> Path:
    """Write the report and return its path. spectrum.png is its first plot, and report_plots/ has them all.

    Args:
        folder: Where to write.
        result: What the analysis found.
        sequences: What was played. Decay data have none.
        settings: The choices of the run, listed at the end.
        truth: A simulated device's S̃⁽⁺⁾(ω), drawn beside the estimates.
    """
    folder = Path(folder)
    plots = [(plot, png(plot.figure())) for plot in result_plots(result, sequences, truth)]
    for stale in (folder / _PLOTS).glob("*.png"):
        stale.unlink()
    for plot, image in plots:
        write_atomically(folder / _PLOTS / f"{re.sub(r'[^A-Za-z0-9_-]', '_', plot.name)}.png", image)
        if plot.name == "re_s_plus":
            write_atomically(folder / "spectrum.png", image)
    page = templates(__package__).get_template("report.html")
    about = list(_flattened(settings or {}))
    path = folder / "report.html"
    write_atomically(
        path,
        page.render(result=result, sequences=sequences, plots=plots, settings=about, versions=versions()),
    )
    return path


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list | tuple) and any(isinstance(each, Mapping) for each in value):
            yield from _flattened(
                {str(number): each for number, each in enumerate(value, 1)}, f"{prefix}{key}."
            )
        elif value is not None:
            yield f"{prefix}{key}", value
