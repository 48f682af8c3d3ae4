"""Measures the programs in this folder, and writes counts.csv for `ccqns analyze`.

`ccqns export` wrote this file. Call `measure` with `acquire` of the module beside it.
"""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Acquire = Callable[[dict[str, Any], dict[str, Any], int], NDArray[Any]]
"""From a program, the settings and the shots to I + iQ, shape (shots, circuits)."""

SETTINGS_FILE = "ccqns.settings.json"
_FOLDER = Path(__file__).parent
_HEADER = "sequence,prepare,measure,shots,ones\n"
_MAX_RECORDS = 131_072
_TRAINING_SHOTS = 5000
_SIGNIFICANT = 5


def measure(
    acquire: Acquire, shots: int, out: str | Path = "counts.csv", *, passes: int = 4, **changes: Any
) -> None:
    """Add `shots` of every setting to the table `out`. Each acquisition is stored as it arrives.

    Every second pass retraces the one before, so that a steady drift weighs the same on all sequences.
    `changes` replace values of ccqns.settings.json, as in `reset_time_us=300`.
    """
    if not (shots >= 1 and passes >= 1 and shots % 1 == 0 and passes % 1 == 0):
        raise ValueError(f"shots and passes must be whole numbers from 1, but are {shots} and {passes}.")
    shots, passes = int(shots), int(passes)
    settings = _settings(changes)
    programs = [_read(name) for name in settings["programs"]]
    _append(Path(out), "")
    reads_one = _classifier(programs[0], _acquired(acquire, programs[0], settings, _TRAINING_SHOTS))
    for index in range(passes):
        for program in programs[:: -1 if index % 2 else 1]:
            wanted = shots // passes + (index < shots % passes)
            at_once = _MAX_RECORDS // len(program["circuits"])
            for taken in range(0, wanted, at_once):
                points = _acquired(acquire, program, settings, min(at_once, wanted - taken))
                rows = [
                    f"{program['csv_name']},{prepare},{axis},{len(points)},{ones}\n"
                    for (prepare, axis), ones in zip(
                        program["settings"], reads_one(points).sum(axis=0), strict=True
                    )
                ]
                _append(Path(out), "".join(rows))


def _read(name: str) -> Any:
    return json.loads((_FOLDER / name).read_text(encoding="utf-8"))


def _settings(changes: dict[str, Any]) -> dict[str, Any]:
    settings = _read(SETTINGS_FILE)
    if unknown := sorted(set(changes) - set(settings)):
        raise ValueError(f"A setting must be one of {', '.join(settings)}, but is {unknown[0]!r}.")
    settings |= changes
    if missing := [name for name, value in settings.items() if value is None]:
        raise ValueError(f"{', '.join(missing)} must be given, to measure() or in {SETTINGS_FILE}.")
    return settings


def _acquired(
    acquire: Acquire, program: dict[str, Any], settings: dict[str, Any], shots: int
) -> NDArray[Any]:
    points, shape = np.asarray(acquire(program, settings, shots)), (shots, len(program["circuits"]))
    if points.shape != shape or not np.isfinite(points).all():
        raise RuntimeError(
            f"The readout must return {shape[0]} × {shape[1]} shots, but returned "
            f"{np.isfinite(points).sum()} in the shape {points.shape}."
        )
    return points


def _classifier(reference: dict[str, Any], points: NDArray[Any]) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """A shot reads 1 if it is nearer to the mean of |1⟩. Later `reference` rows measure the errors."""
    ground, excited = (points[:, reference["settings"].index([state, "z"])] for state in ("z+", "z-"))
    zero, one = ground.mean(), excited.mean()
    if abs(one - zero) <= _SIGNIFICANT * np.sqrt((ground.var() + excited.var()) / len(points)):
        raise RuntimeError(
            "The readout must tell |0> from |1>, but their reference shots look alike. "
            "Check the qubit's frequency, the Rabi rate and the readout."
        )
    return lambda shots: np.abs(shots - one) < np.abs(shots - zero)


def _append(path: Path, rows: str) -> None:
    with path.open("a", encoding="utf-8", newline="") as stream:
        stream.write(rows if stream.tell() else _HEADER + rows)
        stream.flush()
        os.fsync(stream.fileno())
