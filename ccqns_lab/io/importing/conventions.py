"""What netCDF's conventions and common habits fold into arrays: packing, dates, text, gathering, and IQ."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ccqns_lab.core.errors import InputError
from ccqns_lab.io.columns import UNITS, squashed, standard_unit
from ccqns_lab.io.dates import seconds_of_dates
from ccqns_lab.io.frames import attribute_text, unit_of
from ccqns_lab.io.further_columns import DATES
from ccqns_lab.io.importing.dataset import Array
from ccqns_lab.io.text import quoted

# netCDF leaves these in what was never written, and xarray the last for a missing time.
_UNWRITTEN = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i4": -2147483647, "i8": -(2**63)}
_SINCE = re.compile(r"(\w+) since (.+)")
_IQ_AXES = ("reim", "iq", "realimag", "complex", "ri")
_IQ_LABELS = (("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary"))


def unit_after_decoding(attributes: Mapping[Any, Any]) -> str:
    return DATES if _SINCE.fullmatch(unit := unit_of(attributes)) else unit


def decoded(values: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """With missing values as NaN, packing undone, and dates as seconds from 1970."""
    if values.dtype.kind not in "iuf":
        return values
    marks = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    gaps = np.isin(values, np.hstack(marks)) if marks else np.zeros(values.shape, dtype=bool)
    if (unwritten := _UNWRITTEN.get(values.dtype.str[1:])) is not None:
        gaps |= values == unwritten
    low, high = attributes.get("valid_range", (-np.inf, np.inf))
    gaps |= (values < attributes.get("valid_min", low)) | (values > attributes.get("valid_max", high))
    if attributes.keys() & {"scale_factor", "add_offset"}:
        values = values.astype(float) * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    if since := _SINCE.fullmatch(unit_of(attributes)):
        values = values * float(UNITS["clock"][standard_unit(since[1])]) + seconds_of_dates([since[2]])[0]
    return np.where(gaps, np.nan, values) if gaps.any() else values


def unfolded(arrays: Mapping[str, Array], attributes: Mapping[str, Mapping[Any, Any]]) -> dict[str, Array]:
    """`attributes` holds each array's, and the file's own under the empty name."""
    found = dict(arrays)
    for own in attributes.values():
        for name in found.keys() & attribute_text(own.get("coordinates")).split():
            found[name] = replace(found[name], is_swept=True)
    for name, own in attributes.items():
        if name in found and (levels := attribute_text(own.get("compress")).split()):
            found |= _gathered(found, found.pop(name), levels)
    return _with_complex(found)


def joined_letters(array: Array) -> Array:
    """netCDF-3 has no strings, and stores their letters along a last axis."""

    def read() -> np.ndarray:
        letters = np.ascontiguousarray(array.values)
        return letters.view(f"S{max(letters.shape[-1], 1)}").reshape(letters.shape[:-1])

    return replace(array, read=read, shape=array.extent[:-1], axes=array.axes[:-1])


def _gathered(arrays: Mapping[str, Array], index: Array, levels: list[str]) -> dict[str, Array]:
    """Points off a grid are stored by their flat index into the grid of all the levels' values."""
    if missing := [name for name in levels if name not in arrays]:
        raise InputError(
            f"A file of gathered points must hold their coordinate {quoted(missing[0])}, but does not."
        )
    places = np.unravel_index(index.values.astype(np.int64), [arrays[name].extent[0] for name in levels])
    return {
        name: replace(
            arrays[name],
            read=partial(np.take, arrays[name].values, place),
            shape=place.shape,
            axes=index.axes,
        )
        for name, place in zip(levels, places, strict=True)
    }


def _with_complex(arrays: dict[str, Array]) -> dict[str, Array]:
    """An axis of two that its name or its labels call I and Q becomes one complex value."""

    def read(array: Array, at: int, order: tuple[int, int]) -> np.ndarray:
        return array.values.take(order[0], at) + 1j * array.values.take(order[1], at)

    pairs = {
        axis for own in arrays.values() for axis, size in zip(own.axes, own.extent, strict=False) if size == 2
    }
    for axis in sorted(pairs):
        labels = arrays[axis].values.astype(str).tolist() if axis in arrays and arrays[axis].is_text else []
        words = tuple(map(squashed, labels))
        if not (squashed(axis) in _IQ_AXES or words in _IQ_LABELS or words[::-1] in _IQ_LABELS):
            continue
        order = (1, 0) if words[::-1] in _IQ_LABELS else (0, 1)
        for name, array in list(arrays.items()):
            if axis in array.axes and not (array.is_swept or array.is_text):
                at = array.axes.index(axis)
                shape, axes = ((*own[:at], *own[at + 1 :]) for own in (array.extent, array.axes))
                arrays[name] = replace(array, read=partial(read, array, at, order), shape=shape, axes=axes)  # type: ignore[arg-type]
        arrays.pop(axis, None)
    return arrays
