"""report.html of a qubit that was followed along an axis."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ccqns_lab.core.coordinates import as_text
from ccqns_lab.core.series import Event
from ccqns_lab.io.series import write_findings
from ccqns_lab.io.writing import write_atomically
from ccqns_lab.plot.canvas import png
from ccqns_lab.plot.markup import templates
from ccqns_lab.plot.series import series_plots
from ccqns_lab.plot.wording import amount, counted, keyed, label
from ccqns_lab.results.series import Course, SeriesResult
from ccqns_lab.targets.series import group_name

_OF_FLUX = {
    "sweet_spot_phi0": "Sweet spot (Φ₀)",
    "sweet_spot": "Sweet spot",
    "flux_noise_uphi0": "Flux noise √A",
}


def write_series_report(
    folder: Path, result: SeriesResult, settings: Mapping[str, Any], *, refresh: float | None = None
) -> None:
    """The summary and the page. With `refresh`, a browser loads the page again after so many seconds."""
    write_findings(folder, result, settings)
    page = templates(__package__).get_template("series.html")
    plots = [(title, png(figure)) for title, figure in series_plots(result)]
    write_atomically(
        folder / "report.html",
        page.render(result=result, tables=series_tables(result), plots=plots, refresh=refresh),
    )


def series_tables(result: SeriesResult) -> dict[str, list[tuple[str, str]]]:
    """The findings in words, under their headings."""
    tables: dict[str, list[tuple[str, str]]] = {
        "Quantities": [],
        "Jumps": [],
        "Defects": [],
        "Working points": [],
    }
    for own in result.findings:
        prefix = f"{group_name(own.group)}: " * bool(own.group)
        tables["Quantities"] += [
            (prefix + label(course.trace.quantity), _course(course)) for course in own.courses
        ]
        tables["Defects"] += [
            (
                f"{prefix}Defect at {keyed('', center)}",
                f"coupling g/2π {keyed('', coupling)}, FWHM {keyed('', linewidth)}",
            )
            for center, coupling, linewidth in own.defects
        ]
        tables["Working points"] += [
            (prefix + title, keyed("", own.estimates[key]))
            for key, title in _OF_FLUX.items()
            if key in own.estimates
        ] + [(f"{prefix}Park at {hertz / 1e6:.2f} MHz", f"T1 {amount(t1, 's')}") for hertz, t1 in own.parking]
    for event in result.events:
        place = result.place(event.at)
        where = f"{result.column} = {as_text(place if isinstance(place, str) else float(f'{place:.12g}'))}"
        tables["Jumps"].append(
            (f"{group_name(event.group)}: " * bool(event.group) + where, jump_in_words(event))
        )
    tables["Quantities"] += [(label(key), keyed(key, total)) for key, total in result.totals.items()]
    return {heading: rows for heading, rows in tables.items() if rows}


def jump_in_words(event: Event) -> str:
    return f"{label(event.quantity)} jumps from {keyed('', event.before)} to {keyed('', event.after)}"


def _course(course: Course) -> str:
    mean, spread = keyed("", course.mean), course.spread
    if len(course.trace.at) < 2:
        return f"{mean}, at one place"
    if not course.changes:
        return f"{mean}, steady within its errors"
    size = keyed("", spread) if spread.unit else f"{amount(100 * spread.value, '', 100 * spread.stderr)}%"
    how = ["a " * (len(course.events) == 1) + counted(len(course.events), "jump")] * bool(course.events) + [
        "a wander"
    ] * course.wanders
    return f"{mean}, changes by {size} beyond shot noise" + f", with {' and '.join(how)}" * bool(how)
