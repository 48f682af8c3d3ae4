"""The data of qiskit-experiments' T1, T2Hahn and T2Ramsey, alone or in a composite experiment.

Its own decoder builds whatever classes a file names, so the JSON is read as plain data here.
"""

import base64
import io
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.coordinates import QUBIT
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.importing.containers import read_npy
from ccqns_lab.io.importing.dataset import Array, Choices, Dataset

_FAMILIES = {"T1": "t1", "T2Ramsey": "ramsey", "T2Hahn": "cpmg"}

Bits = Sequence[int] | None


def qiskit_datasets(source: Any) -> list[Dataset]:
    """From an ExperimentData, its JSON, or the JSON of its `data()`. Empty if the source is none of these."""
    if hasattr(source, "experiment_type") and hasattr(source, "block_for_results"):
        data, metadata = source.block_for_results().data(), source.metadata
        kind, config = source.experiment_type, _live_config(source.experiment)
    elif isinstance(stored := _unwrapped(source), Mapping) and {"_result_data", "_db_data"} <= stored.keys():
        data, about = _unwrapped(stored["_result_data"])["_container"], _unwrapped(stored["_db_data"])
        kind, metadata, config = (
            about["experiment_type"],
            about["metadata"],
            _stored_config(stored["_experiment"]),
        )
    elif isinstance(source, list) and source and all(map(_is_result, source)):
        data, kind, metadata, config = source, "", {}, ({}, [])
    else:
        return []
    results, qubits = defaultdict(list), {}
    for datum in data:
        for indices, own, bits, physical in _components(datum.get("metadata") or {}, (), None, None):
            qubits[indices] = physical
            results[indices].append((own["xval"], datum, bits))
    if not results:
        raise InputError(f"The data must be of T1, T2Hahn or T2Ramsey, but {kind} has no sweep in them.")
    return [
        _dataset(indices, own, kind, metadata, config, qubits[indices]) for indices, own in results.items()
    ]


def _is_result(datum: Any) -> bool:
    return isinstance(datum, Mapping) and "metadata" in datum and bool({"counts", "memory"} & datum.keys())


def _unwrapped(node: Any) -> Any:
    while isinstance(node, Mapping) and node.get("__type__") == "object":
        node = node["__value__"]["settings"]
    return node


def _live_config(experiment: Any) -> tuple[Mapping[str, Any], list[Any]]:
    """An experiment's options, and the same of each of its components."""
    parts = experiment.component_experiment() if hasattr(experiment, "component_experiment") else []
    return vars(experiment.experiment_options) if experiment else {}, [_live_config(part) for part in parts]


def _stored_config(experiment: Any) -> tuple[Mapping[str, Any], list[Any]]:
    config = _unwrapped(experiment) or {}
    arguments = config.get("kwargs", {})
    parts = arguments.get("experiments") or next(iter(config.get("args", ())), ())
    inner = (
        [_stored_config(part) for part in parts if isinstance(part, Mapping)]
        if isinstance(parts, list)
        else []
    )
    return {**arguments, **config.get("experiment_options", {})}, inner


def _components(
    metadata: Mapping[str, Any], indices: tuple[int, ...], bits: Bits, qubits: Bits
) -> Iterator[tuple[tuple[int, ...], Mapping[str, Any], Bits, Bits]]:
    """The sweeps that one circuit serves, each with its place among the components, its bits and qubits."""
    if "xval" in metadata:
        yield indices, metadata, bits, qubits or ([metadata["qubit"]] if "qubit" in metadata else None)
    for at, index in enumerate(metadata.get("composite_index", ())):
        own = metadata["composite_clbits"][at] if metadata.get("composite_clbits") else None
        own = bits if own is None else [bits[bit] for bit in own] if bits else own
        physical = metadata["composite_qubits"][at] if metadata.get("composite_qubits") else qubits
        yield from _components(metadata["composite_metadata"][at], (*indices, index), own, physical)


def _dataset(
    indices: Sequence[int], results: list[Any], kind: str, metadata: Any, config: Any, qubits: Bits
) -> Dataset:
    for index in indices:
        kind = metadata["component_types"][index] if metadata else ""
        metadata = metadata["component_metadata"][index] if metadata else {}
        config = config[1][index] if config[1] else config
    is_classified = all("counts" in datum and datum.get("meas_level", 2) == 2 for _, datum, _ in results)
    said: dict[str, Any] = {"ones": "ones", "shots": "shots"} if is_classified else {"signal": "iq"}
    rows = [
        (delay, *reading)
        for delay, datum, bits in results
        for reading in (_counts if is_classified else _iq_points)(datum, bits[0] if bits else 0)
    ]
    columns = zip(["delay", *said.values()], zip(*rows, strict=True), strict=True)
    arrays = {name: Array.of(values, unit="s" * (name == "delay"), axes=("row",)) for name, values in columns}
    family, pulses = _FAMILIES.get(kind), config[0].get("num_echoes") if kind == "T2Hahn" else None
    if pulses is not None:
        # Its π pulses turn about the same axis as its π/2 pulses.
        family = {0: "ramsey", 1: "echo"}.get(pulses, "cp")
    qubit = " ".join(f"q{number}" for number in metadata.get("physical_qubits") or qubits or ())
    return Dataset(
        arrays,
        "qiskit-experiments",
        ".".join(map(str, indices)),
        kind,
        qubit,
        Choices(time="delay", family=family, pulses=pulses, swept="total", average=True, **said),
        coordinates={QUBIT: qubit} if qubit else {},
    )


def _counts(datum: Mapping[str, Any], bit: int) -> list[tuple[int, int]]:
    counts = datum["counts"]
    outcomes = {key: int(key.replace(" ", ""), 16 if key.startswith("0x") else 2) for key in counts}
    return [(sum(counts[key] for key in counts if outcomes[key] >> bit & 1), sum(counts.values()))]


def _iq_points(datum: Mapping[str, Any], bit: int) -> list[tuple[complex]]:
    """The mean over the shots, of memory of shape (shots, bits, 2) or (bits, 2)."""
    memory = datum["memory"]
    if isinstance(memory, Mapping):
        stored = memory["__value__"]["__value__"]
        content = base64.standard_b64decode(stored["encoded"])
        unpacked = (
            zlib.decompressobj().decompress(content, caps.FILE_BYTES) if stored["compressed"] else content
        )
        memory = read_npy(io.BytesIO(unpacked))
    points = np.asarray(memory, dtype=float)[..., bit, :].reshape(-1, 2)
    return [(complex(*points.mean(axis=0)),)]
