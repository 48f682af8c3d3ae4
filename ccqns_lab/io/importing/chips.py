"""The conventions of QUAlibrate, Tergite and QICK, whose files may hold many qubits."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ccqns_lab.core.coordinates import CLOCK, QUBIT
from ccqns_lab.core.decays import Coordinate
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.dates import seconds_of_dates
from ccqns_lab.io.importing.dataset import Array, Choices, Dataset, spaced
from ccqns_lab.io.importing.meaning import described, family_in, plays, readout_of
from ccqns_lab.io.importing.rows import aligned
from ccqns_lab.io.text import decode, read_bytes

_QICK_TIMES = ("xpts", "x_pts", "expt_pts")
_QUA_CYCLE_NS = 4


def qualibrate_dataset(dataset: Dataset, path: Path | None) -> Dataset | None:
    """A node's `ds_raw.h5`. Only `node.json` beside it, or else its folder's name, says which node."""
    arrays = dataset.arrays
    if QUBIT not in arrays or not arrays[QUBIT].is_swept or not (arrays.keys() & {"state", "I"}):
        return None
    title, coordinates = _node(path) if path else ("", {})
    dataset = replace(dataset, program="QUAlibrate", coordinates={**dataset.coordinates, **coordinates})
    found = described(dataset, [title, dataset.title])
    readout = readout_of(dataset, ["state"] if "state" in arrays else sorted(arrays.keys() & {"I", "Q"}))
    said = Choices(time=found.said.time, family=found.said.family, calibration_points=0, **readout)
    doubts = {}
    if said.family == "echo" and said.time and found.unit(said.time) == "ns":
        cycles = arrays[said.time].values / _QUA_CYCLE_NS
        if not (cycles % 1).any() and (cycles % 2).any():
            doubts["swept"] = (
                "The time is read as the whole length of the echo, but two equal waits of whole clock cycles "
                "cannot add up to it. If it is each of the waits, give --swept half-spacing."
            )
    return replace(found, said=said, doubts=doubts)


def _node(path: Path) -> tuple[str, dict[str, Coordinate]]:
    """The node's name, and when it ran."""
    folder = re.fullmatch(r"#\d+_(.+)_\d{6}", path.absolute().parent.name)
    name, coordinates = folder[1] if folder else "", dict[str, Coordinate]()
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        node = json.loads(decode(read_bytes(path.with_name("node.json")), path).content)
        name = str(node["metadata"]["name"])
        coordinates[CLOCK] = float(seconds_of_dates([node["created_at"]])[0])
    return name, coordinates


def tergite_dataset(dataset: Dataset) -> Dataset | None:
    """Each qubit has an array `yq16` on axes of its own, such as `delaysq16`. They become one long table."""
    signals = {name[1:]: array for name, array in dataset.arrays.items() if re.fullmatch(r"yq\d+", name)}
    if not signals or not all(
        array.axes and all(axis.endswith(qubit) for axis in array.axes) for qubit, array in signals.items()
    ):
        return None
    parts = defaultdict(list)
    for qubit, signal in signals.items():
        parts["y"].append(signal.values.ravel())
        parts[QUBIT].append(np.full(signal.values.size, qubit))
        for axis, size in zip(signal.axes, signal.extent, strict=True):
            coordinate = dataset.arrays.get(axis) or Array.of(np.arange(size), axes=(axis,))
            parts[axis.removesuffix(qubit)].append(aligned(coordinate, axis, signal))
    if odd := [name for name, own in parts.items() if len(own) != len(signals)]:
        raise InputError(
            f"All qubits of a Tergite file must have the same sweeps, but only some have {odd[0]!r}."
        )
    arrays = {
        name: Array.of(np.concatenate(own), axes=("row",), is_swept=name != "y")
        for name, own in parts.items()
    }
    found = replace(dataset, arrays=arrays, program="Tergite")
    times = [name for name in arrays if plays(found, name, "delay")]
    # Its node T2 is a Ramsey experiment. Times are in seconds, whatever the attributes say.
    said = Choices(
        time=times[0] if len(times) == 1 else None,
        time_unit="s",
        signal="y",
        family="ramsey" if spaced(dataset.title) == " t2 " else family_in([dataset.title]),
        swept="total",
        calibration_points=0,
    )
    return replace(found, said=said)


def qick_dataset(dataset: Dataset, attributes: Mapping[str, str]) -> Dataset | None:
    """What an averager program returns, in any container: its sweep, and I and Q by channel and readout."""
    paths = {name: path for path in dataset.arrays if (name := path.rpartition("/")[2].lower())}
    time = next((paths[name] for name in _QICK_TIMES if name in paths), None)
    pair = next(
        (pair for pair in (("avgi", "avgq"), ("avg_di", "avg_dq")) if paths.keys() >= set(pair)), None
    )
    if not (time and pair) or sum(path.lower().endswith(pair[0]) for path in dataset.arrays) > 1:
        return None
    arrays, (signal, quadrature) = dict(dataset.arrays), (paths[name] for name in pair)
    if arrays[signal].extent[2:] == arrays[time].extent and not arrays[signal].axes:
        arrays[time] = replace(arrays[time], axes=(time,))
        for name in (signal, quadrature):
            arrays[name] = replace(arrays[name], axes=("channel", "readout", time))
    said = Choices(time=time, signal=signal, quadrature=quadrature, family=family_in([dataset.title]))
    found = replace(dataset, arrays=arrays, program="QICK", said=replace(said, calibration_points=0))
    # A QICK program may sweep clock cycles or µs. The slab experiments, known by their settings, take µs.
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        settings = json.loads(attributes["config"])["expt"]
        qubits = np.ravel(settings.get("qubit", []) if isinstance(settings, dict) else []).tolist()
        found = replace(found, coordinates={QUBIT: f"q{qubits[0]}"} if len(qubits) == 1 else {})
        if not found.unit(time):
            doubt = "The time is read in µs, as slab experiments sweep it. --time-unit says otherwise."
            found = replace(found, said=replace(found.said, time_unit="us"), doubts={"time_unit": doubt})
    return found
