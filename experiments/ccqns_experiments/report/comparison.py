"""report.html of a run of several qubits: one page that compares them, and leads to each one's report."""

from collections.abc import Mapping
from pathlib import Path

from ccqns_lab.io.writing import write_atomically
from ccqns_lab.plot.canvas import png
from ccqns_lab.plot.comparison import comparison_figures
from ccqns_lab.plot.markup import templates
from ccqns_lab.plot.wording import TIMES
from ccqns_lab.results.result import Result

_COLUMNS = (*TIMES, "detuning_hz", "p1_given_0", "p0_given_1")


def write_comparison(folder: Path, results: Mapping[str, Result], source: str) -> None:
    """`results` go by the names of their folders. `source` names the backend or the device."""
    page = (
        templates(__package__)
        .get_template("comparison.html")
        .render(
            results=results,
            source=source,
            columns=[key for key in _COLUMNS if any(key in result.estimates for result in results.values())],
            plots=[(title, caption, png(figure)) for title, caption, figure in comparison_figures(results)],
        )
    )
    write_atomically(folder / "report.html", page)
