"""Reading a whole result back from the files that results.py wrote."""

from __future__ import annotations

import csv
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ccqns_lab.core.errors import InputError
from ccqns_lab.core.records import (
    Band,
    Check,
    CombMatrix,
    Diagnostic,
    Estimate,
    Iteration,
    Line,
    Series,
    SharedLine,
    Spectrum,
)
from ccqns_lab.io.results import read_json, read_model, read_summary, summary_digest
from ccqns_lab.io.sequences import read_requests
from ccqns_lab.io.text import Place, decode, read_bytes
from ccqns_lab.results.result import Result

_UNITS = {"_per_s": "1/s", "_hz": "Hz", "_s": "s", "_k": "K"}


def read_result(folder: str | Path) -> Result:
    """Read back the result that a run or an analysis stored, without fitting anything.

    Args:
        folder: One that holds summary.json. Earlier releases did not store the data of the diagnostic plots,
            the comb's matrices or the loop's scores, so their results come without those.

    Returns:
        The result as `analyze` gave it, with frequencies in rad/s and spectra in 1/s.

    Raises:
        InputError: If a file is missing, damaged, or in the format of a later release.

    Examples:
        >>> from ccqns_lab import DecayPoint, analyze_decay
        >>> from ccqns_lab.io.results import write_result
        >>> points = [DecayPoint(1, t, np.exp(-t / 50e-6), 0.002) for t in np.linspace(2e-6, 150e-6, 30)]
        >>> write_result("echo", analyze_decay(points))
        >>> round(read_result("echo").estimates["t2_echo_s"].value * 1e6)
        50
    """
    folder, summary = Path(folder), read_summary(folder)
    try:
        result = _from_summary(folder, summary)
        details = read_json(path) if (path := folder / "details.json").is_file() else {}
        if details.get("summary_digest") == summary_digest(summary):
            return _with_details(result, details)
        return replace(result, spectra=tuple(_spectra(folder, summary)))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise Place(folder).error(
            f"The result must be as it was written, but is damaged: {error!r}."
        ) from None


def _from_summary(folder: Path, summary: Mapping[str, Any]) -> Result:
    figures, estimates = summary["estimates"], {}
    for key in (key for key in figures if f"{key}_stderr" in figures):
        unit = next((unit for suffix, unit in _UNITS.items() if key.endswith(suffix)), "")
        estimates[key] = replace(_estimate(figures, key, unit), predicted=key in summary.get("predicted", ()))
    own_folders = takewhile(
        lambda own: (own / "summary.json").is_file(), (folder / f"qubit{k}" for k in count())
    )
    requests = folder / "next_sequences.csv"
    return Result(
        target=summary["target"],
        status=summary["status"],
        lines=tuple(map(_line, summary["lines"])),
        checks=tuple(
            Check(**check | {"figures": {key: _number(own) for key, own in check["figures"].items()}})
            for check in summary["checks"]
        ),
        iterations=tuple(
            Iteration(
                own["chi"],
                own["interval_hz"] and (math.tau * own["interval_hz"][0], math.tau * own["interval_hz"][1]),
                own["action"],
                own.get("threshold"),
            )
            for own in summary["iterations"]
        ),
        warnings=tuple(summary["warnings"]),
        estimates=estimates,
        requests=tuple(read_requests(requests))
        if summary["status"] == "needs_more" and requests.exists()
        else (),
        model=read_model(folder) if (folder / "model.json").is_file() else None,
        bands=tuple(
            Band(math.tau * band["low_hz"], math.tau * band["high_hz"], band["kind"], band["source"])
            for band in summary.get("bands", ())
        ),
        qubits=tuple(map(read_result, own_folders)) if summary["target"] == "cross" else (),
    )


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def _estimate(figures: Mapping[str, Any], key: str, unit: str = "", factor: float = 1.0) -> Estimate:
    stderr = figures.get(f"{key}_stderr")
    return Estimate(factor * _number(figures[key]), math.inf if stderr is None else factor * stderr, unit)


def _line(figures: Mapping[str, Any]) -> Line:
    channel = figures.get("channel", "z")
    height, weight = ("1/Hz", "rad") if channel == "amplitude" else ("1/s", "rad/s²")
    line = Line(
        _estimate(figures, "center_hz", "rad/s", math.tau),
        _estimate(figures, "fwhm_hz", "rad/s", math.tau),
        _estimate(figures, "height_per_s", height),
        _estimate(figures, "weight_hz_per_s", weight, math.tau),
        figures.get("shape", "gaussian"),
        tuple(math.tau * alias for alias in figures.get("aliases_hz", ())),
        channel,
    )
    if "coherence" not in figures:
        return line
    coherence, phase = _estimate(figures, "coherence"), _estimate(figures, "phase_rad", "rad")
    return SharedLine(**vars(line), coherence=coherence, phase=phase)


def _with_details(result: Result, details: Mapping[str, Any]) -> Result:
    def arrays(fields: Mapping[str, Any], *names: str) -> dict[str, Any]:
        return {
            **fields,
            **{name: np.array(fields[name], float) for name in names if fields[name] is not None},
        }

    def tuples(fields: Mapping[str, Any], *names: str) -> dict[str, Any]:
        return {**fields, **{name: tuple(fields[name]) for name in names if fields[name] is not None}}

    spectra = []
    for stored in details["spectra"]:
        own = arrays(stored, "omega", "value", "stderr", "weakest_line", "upper")
        own["resolved"] = own["resolved"] and np.array(own["resolved"], bool)
        spectra.append(Spectrum(**own))
    diagnostics = (
        Diagnostic(
            **plot
            | {
                "series": tuple(
                    Series(**arrays(own, "x", "y", "stderr", "residual")) for own in plot["series"]
                )
            }
        )
        for plot in details["diagnostics"]
    )
    return replace(
        result,
        spectra=tuple(spectra),
        diagnostics=tuple(diagnostics),
        iterations=tuple(
            Iteration(**tuples(arrays(own, "omega", "residual", "scale", "scores"), "interval"))
            for own in details["iterations"]
        ),
        matrices=tuple(
            replace(
                CombMatrix(**tuples(arrays(own, "values"), "sequences", "points")),
                condition=own["condition"] or math.inf,
            )
            for own in details["matrices"]
        ),
        estimates={key: replace(own, unit=details["units"][key]) for key, own in result.estimates.items()},
        requests=tuple(
            replace(request, round=number, role=role)
            for request, (number, role) in zip(result.requests, details["requests"], strict=False)
        ),
    )


def _spectra(folder: Path, summary: Mapping[str, Any]) -> Iterator[Spectrum]:
    """From spectrum.csv, for the folders of releases that kept no details."""
    groups = defaultdict(list)
    for row in _rows(folder / "spectrum.csv"):
        groups[row["quantity"], row["estimator"]].append(row)
    for (quantity, estimator), rows in groups.items():
        if estimator == "upper_bound":
            continue
        hertz, second, value, stderr = (_column(rows, key) for key in ("f1_hz", "f2_hz", "value", "stderr"))
        omega = math.tau * (hertz if np.isnan(second).all() else np.column_stack([hertz, second]))
        spectrum = Spectrum(quantity, estimator, omega, value, stderr)
        if estimator == "continuous" and omega.ndim == 1:
            resolved = np.array([row.get("band", "measured") == "measured" for row in rows])
            for low, high in () if "band" in rows[0] else summary.get("unresolved_hz", ()):
                resolved &= (hertz < low) | (hertz > high)
            bounds = {row["f1_hz"]: float(row["value"]) for row in groups.get((quantity, "upper_bound"), ())}
            upper = np.array([bounds.get(row["f1_hz"], np.nan) for row in rows])
            has_bounds = bool(bounds or (quantity == "re_s_plus" and summary.get("bands")))
            spectrum = replace(spectrum, resolved=resolved, upper=upper if has_bounds else None)
            if quantity == "re_s_plus" and (path := folder / "weakest_line.csv").is_file():
                spectrum = replace(spectrum, weakest_line=math.tau * _column(_rows(path), "weight_hz_per_s"))
        yield spectrum


def _rows(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(decode(read_bytes(path), path).content.splitlines()))


def _column(rows: list[dict[str, str]], key: str) -> np.ndarray:
    return np.array([float(row[key] or "nan") for row in rows])
