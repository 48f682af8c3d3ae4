"""The files of a result: spectrum.csv, weakest_line.csv, summary.json, model.json and the like."""

from __future__ import annotations

import json
import math
import platform
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from hashlib import sha256
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ccqns_lab.core.errors import InputError
from ccqns_lab.core.records import Band, Estimate, Iteration, Line, SharedLine, Spectrum
from ccqns_lab.io.sequences import write_requests
from ccqns_lab.io.system import remove
from ccqns_lab.io.text import Place, decode, read_bytes
from ccqns_lab.io.writing import Cell, csv_text, number_text, write_atomically
from ccqns_lab.results.result import Result

if TYPE_CHECKING:
    from ccqns_lab.results.model import NoiseModel

FORMAT = 3
"""The format of the folders that we write. A release reads its own and all earlier ones."""

_SPECTRUM_TITLES = ("quantity", "estimator", "f1_hz", "f2_hz", "value", "stderr", "band")
_PACKAGES = (
    "ccqns-lab",
    "numpy",
    "scipy",
    "numba",
    "lmfit",
    "qiskit",
    "qiskit-experiments",
    "qiskit-dynamics",
    "qcodes",
)


def write_result(
    folder: str | Path, result: Result, *, seed: int | None = None, settings: Mapping[str, Any] | None = None
) -> None:
    """Write a result's files, and remove those of an earlier result that this one does not have."""
    folder = Path(folder)
    rows = (row for spectrum in result.spectra for row in _spectrum_rows(spectrum, result.bands))
    write_atomically(folder / "spectrum.csv", csv_text([_SPECTRUM_TITLES, *rows]))
    if result.status == "needs_more" and result.requests:
        write_requests(folder / "next_sequences.csv", result.requests)
    else:
        remove(folder / "next_sequences.csv")
    if weakest := [spectrum for spectrum in result.spectra if spectrum.weakest_line is not None]:
        columns = np.column_stack([weakest[0].omega, np.asarray(weakest[0].weakest_line)]) / math.tau
        write_atomically(
            folder / "weakest_line.csv", csv_text([("f_hz", "weight_hz_per_s"), *columns.tolist()])
        )
    else:
        remove(folder / "weakest_line.csv")
    if result.model is not None:
        write_json(folder / "model.json", {"model": result.model.to_dict()})
    else:
        remove(folder / "model.json")
    details = _details(result) | {"summary_digest": summary_digest(_plain(_summary(result)))}
    write_json(folder / "details.json", details, indent=None)
    for qubit, own in enumerate(result.qubits):
        write_result(folder / f"qubit{qubit}", own, seed=seed, settings=settings)
    # Last, so that a summary vouches for the files beside it.
    about = {"settings": settings or {}, "versions": versions(), "seed": seed}
    write_json(folder / "summary.json", _summary(result) | about)


def read_summary(folder: str | Path) -> dict[str, Any]:
    """The content of a folder's summary.json."""
    path = Path(folder) / "summary.json"
    if not path.is_file():
        raise Place(folder).error(
            "The folder must hold a result of `run` or `analyze`, but has no summary.json."
        )
    return read_json(path)


def read_model(folder: str | Path) -> NoiseModel:
    """Read the noise that was fitted in a folder's run or analysis.

    Args:
        folder: One that holds summary.json and model.json, from this release or an earlier one.

    Returns:
        The model with its covariance, as `Result.model` gave it.

    Raises:
        InputError: If a file is missing, damaged, or in the format of a later release.

    Examples:
        A decay exp(−T/50 µs) is fitted and stored, as `ccqns analyze` would, and its T2 is read back:

        >>> from ccqns_lab import DecayPoint, analyze_decay
        >>> points = [DecayPoint(1, t, np.exp(-t / 50e-6), 0.002) for t in np.linspace(2e-6, 150e-6, 30)]
        >>> write_result("echo", analyze_decay(points))
        >>> round(read_model("echo").t2().value * 1e6)
        50
    """
    from ccqns_lab.results.model import NoiseModel

    read_summary(folder)
    path = Path(folder) / "model.json"
    if not path.is_file() and (own := Path(folder) / "qubit0" / "model.json").is_file():
        raise Place(folder).error(f"The folder must be one qubit's, such as {own.parent}, but holds a pair.")
    if not path.is_file():
        raise Place(folder).error("The folder must hold a fitted noise model, but has no model.json.")
    stored = read_json(path)
    try:
        return NoiseModel.from_dict(stored["model"])
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise Place(path).error(f"The file must be as it was written, but is damaged: {error!r}.") from None


def write_json(path: str | Path, content: Mapping[str, Any], *, indent: int | None = 2) -> None:
    """Write strict JSON that states its format. A number that is not finite becomes null."""
    write_atomically(
        path, json.dumps({"format": FORMAT} | _plain(content), indent=indent, allow_nan=False) + "\n"
    )


def read_json(path: str | Path) -> dict[str, Any]:
    """Read what `write_json` wrote, unless a later release did so in a newer format."""
    text = decode(read_bytes(path), path).content
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        place = Place(path, getattr(error, "lineno", None))
        raise place.error(f"The file must be valid JSON. {getattr(error, 'msg', error)}.") from None
    stated = content.get("format") if isinstance(content, dict) else None
    if not isinstance(stated, int) or stated < 1:
        raise Place(path).error("The file must state its format as a whole number from 1, but does not.")
    if stated > FORMAT:
        raise InputError(
            f"{path}: The file has format {stated}, which is newer than this release of ccqns-lab can read "
            f"(format {FORMAT}). Upgrade ccqns-lab to open it."
        )
    return content


def versions() -> dict[str, str]:
    """The releases of Python and of the installed packages that shape a result."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        found.update((package, distribution.version) for distribution in metadata.distributions(name=package))
    return found


def _spectrum_rows(spectrum: Spectrum, bands: Sequence[Band]) -> Iterator[list[Cell]]:
    if spectrum.upper is not None:
        bounded = np.isfinite(spectrum.upper)
        for omega, upper in zip(spectrum.omega[bounded], spectrum.upper[bounded], strict=True):
            yield [spectrum.quantity, "upper_bound", omega / math.tau, None, upper, 0.0, "bound"]
    for omega, value, stderr, band in zip(
        spectrum.omega, spectrum.value, spectrum.stderr, _kinds(spectrum, bands), strict=True
    ):
        if math.isfinite(value):
            hertz = [*np.atleast_1d(omega / math.tau).tolist(), None]
            yield [spectrum.quantity, spectrum.estimator, *hertz[:2], value, stderr, band]


def _kinds(spectrum: Spectrum, bands: Sequence[Band]) -> list[str]:
    """An estimator that does not say where it is resolved gives only values that were measured."""
    kinds = np.where(
        np.ones(len(spectrum.value)) if spectrum.resolved is None else spectrum.resolved, "measured", "gap"
    )
    if spectrum.upper is not None:
        for band in bands:
            # A measured band may hold a line of unknown width, whose points stay gaps.
            if band.kind == "bound":
                kinds[(spectrum.omega >= band.low) & (spectrum.omega <= band.high)] = band.kind
    return kinds.tolist()


def _summary(result: Result) -> dict[str, Any]:
    return {
        "status": result.status,
        "target": result.target,
        "iterations": [_iteration(iteration) for iteration in result.iterations],
        "lines": [_line(line) for line in result.lines],
        "checks": [vars(check) for check in result.checks],
        "warnings": result.warnings,
        "estimates": with_errors(result.estimates),
        "predicted": [key for key, estimate in result.estimates.items() if estimate.predicted],
        "conditions": {matrix.label: matrix.condition for matrix in result.matrices},
        "bands": [
            dict(zip(("low_hz", "high_hz"), _in_hertz((band.low, band.high)), strict=True))
            | {"kind": band.kind, "source": band.source}
            for band in result.bands
        ],
        "unresolved_hz": [
            _in_hertz(band)
            for spectrum in result.spectra
            if (spectrum.quantity, spectrum.estimator)
            in (("re_s_plus", "continuous"), ("re_s_01", "continuous"))
            for band in unresolved_bands(spectrum)
        ],
    }


def summary_digest(summary: Mapping[str, Any]) -> str:
    """It ties details.json to its summary, which an earlier release may replace and leave the details."""
    return sha256(
        json.dumps([summary[key] for key in ("status", "estimates", "checks")]).encode()
    ).hexdigest()


def _details(result: Result) -> dict[str, Any]:
    """What `read_result` needs besides the other files, in seconds and rad/s."""
    parts = ("spectra", "iterations", "matrices", "diagnostics")
    return {name: [asdict(part) for part in getattr(result, name)] for name in parts} | {
        "units": {key: estimate.unit for key, estimate in result.estimates.items()},
        "requests": [(request.round, request.role) for request in result.requests],
    }


def unresolved_bands(spectrum: Spectrum) -> list[tuple[float, float]]:
    """The stretches of a one-dimensional spectrum, in rad/s, about which the data say nothing."""
    if spectrum.resolved is None:
        return []
    order = np.argsort(spectrum.omega)
    omega, blind = spectrum.omega[order], ~spectrum.resolved[order].astype(bool)
    borders = np.concatenate([omega[:1], (omega[:-1] + omega[1:]) / 2, omega[-1:]])
    changes = np.flatnonzero(np.diff(blind, prepend=False, append=False))
    return [(low, high) for low, high in borders[changes].reshape(-1, 2).tolist()]


def line_in_hertz(line: Line) -> dict[str, Estimate]:
    """A line's figures under the names, and in the units, that files give them. Its weight is ∫df."""
    scaled = {
        "center_hz": (line.center, math.tau),
        "fwhm_hz": (line.fwhm, math.tau),
        "height_per_s": (line.height, 1.0),
        "weight_hz_per_s": (line.weight, math.tau),
    }
    return {key: Estimate(each.value / unit, each.stderr / unit) for key, (each, unit) in scaled.items()}


def _line(line: Line) -> dict[str, Any]:
    kind = {"shape": line.shape, "aliases_hz": _in_hertz(line.aliases), "channel": line.channel}
    figures = {**with_errors(line_in_hertz(line)), **kind}
    if isinstance(line, SharedLine):
        figures |= {"sign": line.sign, **with_errors({"coherence": line.coherence, "phase_rad": line.phase})}
    return figures


def with_errors(estimates: Mapping[str, Estimate]) -> dict[str, float]:
    pairs = (
        ((key, estimate.value), (f"{key}_stderr", estimate.stderr)) for key, estimate in estimates.items()
    )
    return dict(item for pair in pairs for item in pair)


def _iteration(iteration: Iteration) -> dict[str, Any]:
    return {
        "chi": iteration.chi,
        "interval_hz": None if iteration.interval is None else _in_hertz(iteration.interval),
        "action": iteration.action,
        "threshold": iteration.threshold,
    }


def _in_hertz(band: Iterable[float]) -> list[float]:
    return [float(number_text(omega / math.tau)) for omega in band]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return str(value) if isinstance(value, Path) else value
