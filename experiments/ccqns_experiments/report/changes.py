"""comparison.json, and the page that sets two runs side by side."""

import math
from pathlib import Path
from typing import Any

from ccqns_experiments.storage.earlier import keeping_earlier
from ccqns_lab.io.results import with_errors, write_json
from ccqns_lab.io.writing import write_atomically
from ccqns_lab.plot import changes as words
from ccqns_lab.plot.canvas import png
from ccqns_lab.plot.markup import templates
from ccqns_lab.results.comparison import Change, Comparison
from ccqns_lab.results.result import Result


def write_changes(
    out: Path, comparison: Comparison, results: tuple[Result, Result], names: tuple[str, str]
) -> None:
    content = {
        "changed": comparison.changed,
        "verdict": " ".join(words.findings_of(comparison)),
        "before": names[0],
        "after": names[1],
        "bands": [
            {"low_hz": band.low / math.tau, "high_hz": band.high / math.tau, "is_bound": band.is_bound}
            | _change(band, "_per_s")
            for band in comparison.bands
        ],
        "lines": [
            {"center_hz": line.center / math.tau, "state": line.state}
            | (with_errors({"ratio": line.ratio}) if line.ratio else {})
            for line in comparison.lines
        ],
        "estimates": {key: _change(change) for key, change in comparison.figures.items()},
        "warnings": comparison.warnings,
    }
    plots = [("spectra", png(words.spectra_figure(dict(zip(("Before", "After"), results, strict=True)))))]
    plots += [("ratios", png(words.ratio_figure(comparison)))] if comparison.bands else []
    title = "The noise changed" if comparison.changed else "No change is seen"
    page = templates(__package__).get_template("changes.html")
    with keeping_earlier(out / "comparison.json"):
        write_json(out / "comparison.json", content)
    for name, image in plots:
        write_atomically(out / f"{name}.png", image)
    write_atomically(
        out / "report.html",
        page.render(comparison=comparison, words=words, names=names, plots=plots, title=title),
    )


def _change(change: Change, unit: str = "") -> dict[str, Any]:
    figures = {"ratio": change.ratio, f"before{unit}": change.before, f"after{unit}": change.after}
    return with_errors(figures) | {"changed": change.changed}
