"""The files of a result along a column: series.csv, allan.csv, series_spectrum.csv and summary.json."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ccqns_lab.core.records import Estimate
from ccqns_lab.io.results import versions, write_json
from ccqns_lab.io.system import remove
from ccqns_lab.io.writing import csv_text, write_atomically
from ccqns_lab.results.series import SeriesResult

SERIES, SERIES_TITLES = "series.csv", ("quantity", "value", "stderr")
_STABILITY = {"allan.csv": ("allan", "tau_s"), "series_spectrum.csv": ("spectrum", "f_hz")}
SERIES_FILES = (SERIES, *_STABILITY)


def write_series(folder: Path, result: SeriesResult) -> None:
    """In the column's order. The columns that tell several series apart come last."""
    titles = _titles(result)
    rows: list[tuple[Any, ...]] = [
        (at, trace.quantity, value, stderr, *map(dict(trace.group).get, titles))
        for trace in (course.trace for course in result.courses)
        for at, value, stderr in zip(
            trace.at.tolist(), trace.value.tolist(), trace.stderr.tolist(), strict=True
        )
    ]
    placed = ((result.place(row[0]), *row[1:]) for row in sorted(rows, key=lambda row: row[0]))
    write_atomically(folder / SERIES, csv_text([(result.column, *SERIES_TITLES, *titles), *placed]))


def write_findings(folder: Path, result: SeriesResult, settings: Mapping[str, Any]) -> None:
    titles = _titles(result)
    for name, (attribute, title) in _STABILITY.items():
        rows = [
            (x, course.trace.quantity, *rest, *map(dict(course.trace.group).get, titles))
            for course in result.courses
            for x, *rest in zip(*getattr(course, attribute) or (), strict=True)
        ]
        if rows:
            write_atomically(folder / name, csv_text([(title, *SERIES_TITLES, "shot_noise", *titles), *rows]))
        else:
            remove(folder / name)
    write_json(folder / "summary.json", _summary(result) | {"settings": settings, "versions": versions()})


def _titles(result: SeriesResult) -> list[str]:
    return list(dict.fromkeys(name for own in result.findings for name, _ in own.group))


def _flat(**estimates: Estimate) -> dict[str, float]:
    return {
        key + suffix: number
        for key, estimate in estimates.items()
        for suffix, number in (("", estimate.value), ("_stderr", estimate.stderr))
    }


def _summary(result: SeriesResult) -> dict[str, Any]:
    return {
        "status": result.status,
        "target": "series",
        "along": result.column,
        "warnings": result.warnings,
        "estimates": _flat(**result.estimates),
        "groups": [
            dict(own.group) | {"estimates": _flat(**own.estimates)} for own in result.findings if own.group
        ],
        "series": [
            dict(course.trace.group)
            | {"quantity": course.trace.quantity, "changes": course.changes, "wanders": course.wanders}
            | _flat(mean=course.mean, spread=course.spread)
            for course in result.courses
        ],
        "events": [
            dict(event.group)
            | {"at": result.place(event.at), "quantity": event.quantity}
            | _flat(before=event.before, after=event.after)
            for event in result.events
        ],
        "defects": [
            dict(own.group) | _flat(center_hz=center, coupling_hz=coupling, linewidth_hz=linewidth)
            for own in result.findings
            for center, coupling, linewidth in own.defects
        ],
        "parking": [
            {"qubit_hz": hertz, "t1_s": t1} | dict(own.group)
            for own in result.findings
            for hertz, t1 in own.parking
        ],
        "failed": [
            dict(group) | {"at": result.place(at), "quantity": quantity, "reason": reason}
            for group, at, quantity, reason in result.failed
        ],
    }
