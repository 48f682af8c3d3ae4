"""Bruker's BES3T: a descriptor (.DSC) of keys and values, beside bare numbers (.DTA) and any uneven axes."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.importing.dataset import Array, Choices, Dataset
from ccqns_lab.io.importing.meaning import family_in, other_experiment
from ccqns_lab.io.text import decode, quoted, read_bytes

Value = TypeVar("Value")

_ORDERS = {"BIG": ">", "LIT": "<"}
_ITEMS = {"C": "i1", "S": "i2", "I": "i4", "F": "f4", "D": "f8"}
_PARTS = {"REAL": ("IR",), "CPLX": ("IR", "II")}
_DEAD_TIME = (
    "The axis begins at 0, so it lacks the sequence's first delay. That would shift any line. "
    "Give the delay as --time-offset-ns."
)


def companion(path: Path, ending: str) -> Path:
    """The file of the same measurement with this ending, in whichever case it exists."""
    paths = [path.with_suffix(own) for own in (ending.upper(), ending.lower())]
    return next((own for own in paths if own.is_file()), paths[0])


def bruker_dataset(path: Path) -> Dataset:
    """`path` is the descriptor. The x axis runs fastest in the data, and is the swept time."""
    keys = _descriptor(path)
    letters = [letter for letter in "ZYX" if keys.get(f"{letter}TYP", "NODATA") != "NODATA"]
    if "X" not in letters:
        raise InputError("A BES3T descriptor must give the type of its x axis (XTYP), but does not.")
    shape = tuple(int(_number(keys, f"{letter}PTS")) for letter in letters)
    caps.require_at_most("The number of values in an array", math.prod(shape), caps.ARRAY_VALUES)
    arrays: dict[str, Array] = {}
    for letter, size in zip(letters[::-1], shape[::-1], strict=True):
        name = _free(keys.get(f"{letter}NAM") or letter.lower(), letter.lower(), arrays)
        values, unit = _axis(path, keys, letter, size), keys.get(f"{letter}UNI", "")
        arrays[name] = Array.of(values, unit=unit, axes=(name,), is_swept=True)
    axes, kinds = tuple(arrays)[::-1], keys.get("IKKF", "").split(",")
    parts = [(index, part) for index, kind in enumerate(kinds) for part in _one_of(_PARTS, "IKKF", kind)]
    items = [(f"{part}{index}", _item(keys, f"{part}FMT", index)) for index, part in parts]
    data = _numbers(companion(path, ".dta"), np.dtype(items), math.prod(shape)).reshape(shape)
    for index, kind in enumerate(kinds):
        values = data[f"IR{index}"] + (1j * data[f"II{index}"] if kind.strip() == "CPLX" else 0.0)
        name = _free(_entry(keys, "IRNAM", index) or "signal", str(index + 1), arrays)
        arrays[name] = Array.of(values, axes=axes)
    titles = [keys.get(key, "") for key in ("PlsSPELEXPSlct", "TITL")]
    other, time = other_experiment(titles), axes[-1]
    said = Choices(
        time=time,
        signal=name if len(kinds) == 1 else None,
        family=None if other else family_in(titles),
        calibration_points=0,
    )
    doubts = {"time_offset": _DEAD_TIME} if not arrays[time].values[0] and said.family != "t1" else {}
    return Dataset(arrays, "Bruker", title=", ".join(filter(None, titles)), said=said, doubts=doubts)


def _descriptor(path: Path) -> dict[str, str]:
    """A backslash at the end of a line continues it, as in a stored pulse program."""
    text = decode(read_bytes(path, caps.SETTINGS_BYTES), path).content.replace("\\\n", "")
    pairs = re.findall(r"^(\w+)[ \t]+(.*?)\s*$", text, re.MULTILINE)
    return {key: value.replace("'", "") for key, value in reversed(pairs)}


def _entry(keys: Mapping[str, str], key: str, index: int) -> str:
    """Files with several signals list a value for each."""
    entries = keys.get(key, "").split(",")
    return entries[min(index, len(entries) - 1)].strip()


def _one_of(known: Mapping[str, Value], key: str, value: str) -> Value:
    if value.strip() not in known:
        raise InputError(f"The descriptor's {key} must be one of {', '.join(known)}, but is {quoted(value)}.")
    return known[value.strip()]


def _item(keys: Mapping[str, str], key: str, index: int = 0) -> str:
    # Writers leave out the format of an imaginary part, or of an axis, that is the usual one.
    item = _entry(keys, key, index) or (_entry(keys, "IRFMT", index) if key.startswith("I") else "D")
    return _one_of(_ORDERS, "BSEQ", keys.get("BSEQ", "BIG")) + _one_of(_ITEMS, key, item)


def _number(keys: Mapping[str, str], key: str) -> float:
    try:
        if math.isfinite(value := float(keys.get(key, ""))) and (value >= 1 or not key.endswith("PTS")):
            return value
    except ValueError:
        pass
    raise InputError(f"The descriptor's {key} must be a number, but is {quoted(keys.get(key, ''))}.")


def _axis(path: Path, keys: Mapping[str, str], letter: str, size: int) -> np.ndarray:
    is_even = _one_of({"IDX": True, "IGD": False}, f"{letter}TYP", keys[f"{letter}TYP"])
    if is_even:
        return _number(keys, f"{letter}MIN") + np.linspace(0, _number(keys, f"{letter}WID"), size)
    return _numbers(companion(path, f".{letter}gf"), np.dtype(_item(keys, f"{letter}FMT")), size)


def _numbers(path: Path, kind: np.dtype, count: int) -> np.ndarray:
    if not path.is_file():
        raise InputError(f"The descriptor must have {path.name} beside it, but has not.")
    if (size := path.stat().st_size) != count * kind.itemsize:
        raise InputError(
            f"{path.name} must have the {count * kind.itemsize:,} bytes that its descriptor states, but has "
            f"{size:,}."
        )
    caps.require_at_most("The file's size in bytes", size, caps.FILE_BYTES)
    return np.fromfile(path, kind)


def _free(name: str, suffix: str, taken: Mapping[str, Array]) -> str:
    return f"{name}_{suffix}" if name in taken else name
