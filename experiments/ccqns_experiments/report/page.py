"""report.html: one page that needs no network, with its plots also as PNG files."""

import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from PIL import Image

from ccqns_experiments.report.budgets import usual_budgets
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.io.results import versions
from ccqns_lab.io.system import remove
from ccqns_lab.io.writing import write_atomically
from ccqns_lab.plot.canvas import png
from ccqns_lab.plot.figures import result_plots
from ccqns_lab.plot.markup import explorer, templates
from ccqns_lab.plot.spectrum import Truth
from ccqns_lab.results.result import Result

_PLOTS = "report_plots"
_GUTTER = 30


def write_report(
    folder: str | Path,
    result: Result,
    sequences: Sequence[PulseSequence] = (),
    *,
    settings: Mapping[str, Any] | None = None,
    truth: Truth | None = None,
) -> Path:
    """Write the report and return its path. Its plots go to report_plots/, and the spectra to spectrum.png.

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
        remove(stale)
    for plot, image in plots:
        write_atomically(folder / _PLOTS / f"{re.sub(r'[^A-Za-z0-9_-]', '_', plot.name)}.png", image)
    if spectra := [image for plot, image in plots if plot.section == "spectra"]:
        write_atomically(folder / "spectrum.png", _in_two_columns(spectra))
    template = templates(__package__).get_template("report.html")
    page = template.render(
        result=result,
        sequences=sequences,
        plots=plots,
        settings=settings or {},
        budgets=usual_budgets(result, sequences, settings or {}),
        explorer=explorer(result, truth),
        versions=versions(),
    )
    write_atomically(folder / "report.html", page)
    return folder / "report.html"


def _in_two_columns(images: list[bytes]) -> bytes:
    """One PNG from several of the same size."""
    panels = [Image.open(io.BytesIO(image)) for image in images]
    width, height = (side + _GUTTER for side in panels[0].size)
    sheet = Image.new("RGB", (min(len(panels), 2) * width, (len(panels) + 1) // 2 * height), "white")
    for index, panel in enumerate(panels):
        sheet.paste(panel, (index % 2 * width + _GUTTER // 2, index // 2 * height + _GUTTER // 2))
    sheet.save(buffer := io.BytesIO(), "PNG", compress_level=3)
    return buffer.getvalue()
