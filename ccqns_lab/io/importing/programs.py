"""The conventions of Quantify, qibocal and Qudi."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ccqns_lab.core.coordinates import CLOCK, QUBIT
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.columns import UNITS, standard_unit
from ccqns_lab.io.dates import seconds_of_dates
from ccqns_lab.io.grids import Grid
from ccqns_lab.io.importing.chips import qick_dataset, qualibrate_dataset, tergite_dataset
from ccqns_lab.io.importing.dataset import Array, Choices, Dataset, spaced
from ccqns_lab.io.importing.meaning import described, family_in, other_experiment, readout_of
from ccqns_lab.io.importing.readout import has_fringes
from ccqns_lab.io.importing.tables import table_arrays
from ccqns_lab.io.numbers import plain

_QIBOCAL_OPERATIONS = {"t1": "t1", "t2": "ramsey", "ramsey": "ramsey", "spin echo": "echo", "cpmg": "cpmg"}
_QUDI_MARK = re.compile(r"Saved Data from the class|-- END HEADER --", re.IGNORECASE)
_QUDI_TIME = re.compile(r"controlled|tau|freq|\((s|hz)\)")
_QUDI_HEADER_LINES = 20_000


def labelled(dataset: Dataset, attributes: Mapping[str, str], path: Path | None = None) -> Dataset:
    """A dataset of any program that is known by its arrays, or any other that marks its coordinates."""
    titles = [attributes.get(key, "") for key in ("name", "ds_name", "exp_name", "title", "experiment")]
    title = ", ".join(dict.fromkeys(filter(None, titles)))
    dataset = replace(dataset, title=title, coordinates=_started(attributes))
    if {"x0", "y0"} <= dataset.arrays.keys():
        return _quantify(dataset, titles)
    if "ds_name" in attributes:
        return described(replace(dataset, program="QCoDeS"), titles)
    if (
        known := tergite_dataset(dataset)
        or qualibrate_dataset(dataset, path)
        or qick_dataset(dataset, attributes)
    ):
        return known
    if not any(array.is_swept for array in dataset.arrays.values()):
        return replace(dataset, said=Choices(family=family_in(titles)))
    return described(dataset, titles)


def _started(attributes: Mapping[str, str]) -> dict[str, float]:
    """When the measurement began, by QCoDeS's stamp or by Quantify's identifier."""
    stamp = re.sub(r"^(\d{8})-(\d{6})-(\d{3}).*", r"\1T\2.\3", attributes.get("tuid", ""))
    with suppress(InputError):
        return {CLOCK: float(seconds_of_dates([attributes.get("run_timestamp", stamp)])[0])}
    return {}


def _quantify(dataset: Dataset, titles: list[str]) -> Dataset:
    arrays = {
        name: replace(array, is_swept=name[0] == "x")
        for name, array in dataset.arrays.items()
        if re.fullmatch(r"[xy]\d+", name)
    }
    dataset = described(replace(dataset, arrays=arrays, program="Quantify"), titles)
    measured = [name for name in sorted(arrays) if name[0] == "y"]
    # Its own analyses take y0 and y1 for magnitude and phase, or else for I and Q, and ignore the rest.
    readout = readout_of(dataset, measured[:2])
    if not readout and "y1" in arrays and dataset.unit("y0") == dataset.unit("y1") != "":
        readout = {"signal": "y0", "quadrature": "y1"}
    unread = f"Only y0 and y1 are read, and not {', '.join(measured[2:])}. --signal names another."
    said = Choices(time=dataset.said.time, family=dataset.said.family, swept="total", **readout)
    doubts = {"signal": unread} if measured[2:] else {}
    return replace(dataset, said=said, doubts=doubts, may_end_in_calibration=True)


def qibocal_datasets(archive: Dataset, path: Path) -> list[Dataset]:
    """One for each qubit, or none if the archive is not qibocal's: its keys are qubits as JSON."""
    qubits: dict[str, dict[str, Array]] = defaultdict(dict)
    for name, array in archive.arrays.items():
        key, _, part = name.rpartition("/")
        try:
            qubit = json.loads(key)
        except ValueError:
            return []
        qubits[" ".join(map(str, qubit)) if isinstance(qubit, list) else str(qubit)][part] = array
    if not all("wait" in arrays for arrays in qubits.values()):
        return []
    operation, pulses = _qibocal_action(path)
    return [
        _qibocal(Dataset(arrays, "qibocal", name, operation, name, coordinates={QUBIT: name}), pulses)
        for name, arrays in qubits.items()
    ]


def _qibocal_action(path: Path) -> tuple[str, int | None]:
    """The operation and its number of pulses, from the files beside the data or from their folder's name."""
    from ccqns_lab.io.settings import read_yaml

    if path.stem != "data":
        return path.stem, None
    with suppress(InputError, KeyError, AttributeError):
        action = read_yaml(path.with_name("action.yml"))
        is_cpmg = action["operation"] == "cpmg"
        return str(action["operation"]), (action.get("parameters") or {}).get("n", 1) if is_cpmg else None
    return path.absolute().parent.name, None


def _qibocal(dataset: Dataset, pulses: int | None) -> Dataset:
    arrays, words = dataset.arrays, spaced(dataset.title)
    family = family_in([dataset.title]) or next(
        (
            family
            for start, family in _QIBOCAL_OPERATIONS.items()
            if re.match(rf" {start} (signal )?(\d+ )?$", words)
        ),
        None,
    )
    first = next((name for name in ("prob", "i", "signal", "msr") if name in arrays), None)
    second: dict[str, Any] = {"stderr": next((name for name in ("error", "errors") if name in arrays), None)}
    if first == "i" and "q" in arrays:
        second = {"quadrature": "q"}
    elif first != "prob" and "phase" in arrays and not _is_detrended(arrays["phase"].values):
        second = {"phase": "phase", "phase_unit": "rad"}
    doubts = {}
    if family is None and first and has_fringes(arrays["wait"].values, arrays[first].values):
        family = "ramsey"
        doubts["family"] = "The file does not name its experiment. It is read as Ramsey, as it shows fringes."
    said = Choices(
        time="wait",
        time_unit="ns",
        signal=first,
        family=family,
        pulses=pulses,
        swept="total",
        average=True,
        **second,
    )
    return replace(dataset, said=said, doubts=doubts)


def _is_detrended(phase: np.ndarray) -> bool:
    """Early releases took a straight line off the phase, which bends the path between the two states."""
    return bool(abs(phase.mean()) < 1e-9 * phase.std())


def qudi_dataset(grid: Grid) -> Dataset | None:
    """A pulsed measurement of the first Qudi or of qudi-core. Its header is searched, never evaluated."""
    header = "\n".join(line for line in grid.lines[:_QUDI_HEADER_LINES] if line.lstrip('" ').startswith("#"))
    stated = re.search(r"alternating\W+(true|false)", header, re.IGNORECASE)
    if not (_QUDI_MARK.search(header) and (stated or "pulsed" in header)):
        return None
    columns = {title: array for title, array in table_arrays(grid).items() if not array.is_text}
    alternating = stated[1].lower() == "true" if stated else len(columns) == 5
    arrays = _qudi_columns(columns, 1 + alternating)
    if named := re.search(r"column_headers\W+([^;'\"]+)", header):
        arrays["time"] = replace(arrays["time"], label=named[1])
    if unit := re.search(r"[(\[](.*)[)\]]", plain(arrays["time"].label)):
        arrays["time"] = replace(arrays["time"], unit=unit[1])
    if "error2" in arrays:
        errors = [arrays[name] for name in ("error", "error2")]
        arrays["error_of_difference"] = replace(
            errors[0], read=lambda: np.hypot(*(error.values for error in errors))
        )
    method = re.search(r"generation method parameters\W+\{(.*?)\}", header, re.DOTALL | re.IGNORECASE)
    sequence = re.search(r"'name': '([^']*)'", method[1]) if method else None
    said = Choices(
        time="time",
        signal="signal",
        minus="signal2" if alternating else None,
        stderr=next((name for name in ("error_of_difference", "error") if name in arrays), None),
        # Methods such as xy8_freq sweep the frequency 1/2τ that the train passes.
        swept="frequency" if standard_unit(arrays["time"].unit) in UNITS["frequency"] else None,
        **_qudi_sequence(header, method[1] if method else "", sequence[1] if sequence else ""),
    )
    return Dataset(arrays, "Qudi", title=sequence[1] if sequence else "", said=said)


def _qudi_columns(columns: Mapping[str, Array], signals: int) -> dict[str, Array]:
    """By their titles if the errors have theirs, and else in Qudi's order."""
    titles = list(columns)
    if errors := sorted(title for title in titles if plain(title).startswith("error")):
        others = sorted(
            set(titles) - set(errors),
            key=lambda title: (not _QUDI_TIME.search(plain(title)), "2" in title, titles.index(title)),
        )
    else:
        others, errors = titles[: 1 + signals], titles[1 + signals :]
    if len(others) != 1 + signals or len(errors) not in (0, signals):
        raise InputError(
            f"A Qudi file must be a pulsed measurement, with a time, {signals} signal{'s' * (signals - 1)} "
            f"and any errors, but has {len(titles)} columns of numbers. Raw traces cannot be used."
        )
    names = [
        *zip(("time", "signal", "signal2"), others, strict=False),
        *zip(("error", "error2"), errors, strict=False),
    ]
    return {name: replace(columns[title], label=title) for name, title in names}


def _qudi_sequence(header: str, parameters: str, name: str) -> dict[str, Any]:
    """qudi-core stores the arguments of the method that made the sequence, and the Rabi period."""
    period = re.search(r"'rabi_period': (?:np\.float64\()?(\d+\.?\d*(?:e-\d+)?)", header)
    found: dict[str, Any] = {"family": family_in([name]), "pulse_width": period and float(period[1]) / 2}
    blocks = re.search(r"'xy8_order': (\d+)", parameters)
    if blocks and found["family"] in (None, "xy") and not other_experiment([name]):
        repeats = re.search(r"'correlation_factor': (\d+)", parameters)
        found |= {"family": "xy8", "pulses": 8 * int(blocks[1]) * (int(repeats[1]) if repeats else 1)}
    return found
