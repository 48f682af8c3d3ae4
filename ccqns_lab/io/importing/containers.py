"""The arrays in HDF5, netCDF, NumPy, MATLAB and JSON files, and in objects. Nothing in them is run."""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.frames import as_frame, attribute_text
from ccqns_lab.io.importing.conventions import decoded, joined_letters, unfolded, unit_after_decoding
from ccqns_lab.io.importing.dataset import Array, Dataset
from ccqns_lab.io.importing.values import typed

Opener = Callable[[], IO[bytes]]
"""Opens the file anew, so that none stays open: Windows would not let its owner move it."""

_DEEPEST = 30
_MATLAB_HEADER, _MATLAB_COMPRESSED = 128, 15


def hdf5_dataset(opened: Opener) -> tuple[Dataset, dict[str, str]]:
    """With the file's text attributes. netCDF-4 and MATLAB 7.3 files are HDF5 too."""
    import h5py

    arrays, attributes = dict[str, Array](), dict[str, dict[str, Any]]()

    def add(name: str, node: Any) -> None:
        # Links to other files are not visited, and data that lie in other files are not offered.
        if (
            isinstance(node, h5py.Dataset)
            and node.shape is not None
            and not (node.external or node.is_virtual)
        ):
            attributes[name] = _attributes(node)
            arrays.update(_hdf5_arrays(opened, name, node, attributes[name]))
            caps.require_at_most("The number of arrays", len(arrays), caps.ARRAYS)

    # Given a stream, HDF5 takes no lock, which a share or a running measurement might refuse.
    with opened() as stream, h5py.File(stream, "r") as file:
        file.visititems(add)
        attributes[""] = _attributes(file)
    return Dataset(unfolded(arrays, attributes), "HDF5"), _texts(attributes[""])


def netcdf3_dataset(opened: Opener) -> tuple[Dataset, dict[str, str]]:
    from scipy.io import netcdf_file

    with netcdf_file(io.BytesIO(_whole(opened)), mmap=False) as file:
        arrays, attributes = {}, {"": file._attributes}
        for name, variable in file.variables.items():
            own = attributes[name] = variable._attributes
            array = Array.of(decoded(variable.data.copy(), own), **_about(name, own, variable.dimensions))
            arrays[name] = _with_words(name, array, variable.data.dtype)
    return Dataset(unfolded(arrays, attributes), "netCDF"), _texts(attributes[""])


def xarray_dataset(source: Any) -> tuple[Dataset, dict[str, str]]:
    data = source.to_dataset(name=source.name or "data") if hasattr(source, "to_dataset") else source
    arrays = {}
    for name, variable in data.variables.items():
        about = _about(str(name), variable.attrs, variable.dims)
        about["is_swept"] = name in data.coords
        if " since " in str(variable.attrs.get("units")):
            arrays[str(name)] = Array.of(decoded(variable.to_numpy(), variable.attrs), **about)
        elif variable.dtype.kind not in "OmM":
            arrays[str(name)] = Array(variable.to_numpy, variable.shape, **about | typed(variable.dtype))
        elif (array := _as_array(variable.to_numpy(), **about)) is not None:
            arrays[str(name)] = array
    attributes = {str(name): variable.attrs for name, variable in data.variables.items()}
    return Dataset(unfolded(arrays, attributes), "xarray"), _texts({**source.attrs, **data.attrs})


def frame_dataset(source: Any) -> Dataset:
    frame, units = as_frame(source)
    arrays = {}
    for title, column in frame.items():
        values = column.to_numpy(float, na_value=np.nan) if column.dtype.kind in "biuf" else column
        about = {"unit": units.get(title, ""), "axes": ("row",)}
        arrays[str(title)] = _as_array(values, **about) or Array.of(column.map(str), **about)
    return Dataset(arrays, "pandas")


def npy_dataset(opened: Opener) -> Dataset:
    return Dataset(dict(_npy_arrays(opened, "data")), "NumPy")


def npz_dataset(opened: Opener) -> Dataset:
    with opened() as stream, zipfile.ZipFile(stream) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
    caps.require_at_most("The number of arrays", len(members), caps.ARRAYS)
    arrays: dict[str, Array] = {}
    for member in members:
        arrays.update(_npy_arrays(opened, member.removesuffix(".npy"), member))
    return Dataset(arrays, "NumPy")


def read_npy(stream: IO[bytes]) -> np.ndarray:
    """The array in a stream, once its header has shown that it is small enough and holds no pickle."""
    shape, kind = _npy_header(stream)
    if kind.hasobject:
        raise InputError(
            "An array must hold plain numbers, but this one holds pickled objects, which could run any code. "
            "Save the numbers themselves, as in numpy.savez(file, delay=…, signal=…)."
        )
    _require_room(shape, kind)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def matlab_dataset(opened: Opener) -> Dataset:
    from scipy.io import loadmat

    content = _whole(opened)
    _require_small_matlab(content)
    variables = loadmat(io.BytesIO(content), simplify_cells=True)
    return tree_dataset(
        {name: variable for name, variable in variables.items() if name[:2] != "__"}, "MATLAB"
    )


def tree_dataset(tree: Any, program: str) -> Dataset:
    """Nested keys become paths such as `scan/delay`, and a list of records becomes its columns."""
    arrays: dict[str, Array] = {}
    for name, array in _leaves(tree, ()):
        arrays[name or "data"] = array
        caps.require_at_most("The number of arrays", len(arrays), caps.ARRAYS)
    return Dataset(arrays, program)


def _leaves(node: Any, path: tuple[str, ...]) -> Iterator[tuple[str, Array]]:
    caps.require_at_most("The depth of nesting", len(path), _DEEPEST)
    if isinstance(node, Mapping) and node.keys() >= {
        "columns",
        "data",
    }:  # As pandas saves with orient="split".
        node = [dict(zip(node["columns"], row, strict=True)) for row in node["data"]]
    elif isinstance(node, Mapping) and len(node) > 1 and all(str(key).isdecimal() for key in node):
        node = list(node.values()) if np.isscalar(next(iter(node.values())) or 0) else node  # And by default.
    if isinstance(node, list) and node and all(isinstance(each, Mapping) for each in node):
        keys = dict.fromkeys(key for each in node for key in each)
        caps.require_at_most("The number of values in an array", len(keys) * len(node), caps.ARRAY_VALUES)
        node = {key: [each.get(key) for each in node] for key in keys}
    if fields := getattr(getattr(node, "dtype", None), "names", None):
        node = {name: node[name] for name in fields}
    if isinstance(node, Mapping):
        for key, each in node.items():
            yield from _leaves(each, (*path, str(key)))
    elif (array := _as_array(node)) is not None:
        yield "/".join(path), array
    elif isinstance(node, list | tuple | np.ndarray) and np.iterable(node):
        for index, each in enumerate(node):
            yield from _leaves(each, (*path, str(index)))


def _as_array(node: Any, **about: Any) -> Array | None:
    """None if it is ragged, or no data."""
    try:
        return Array.of(node, **about)
    except (ValueError, TypeError, OverflowError):
        return None


def _hdf5_arrays(
    opened: Opener, name: str, node: Any, attributes: dict[str, Any]
) -> Iterator[tuple[str, Array]]:
    if attribute_text(attributes.get("NAME")).startswith("This is a netCDF dimension but not"):
        return
    if attribute_text(attributes.get("CLASS")) == "DIMENSION_SCALE":
        axes: tuple[str, ...] = (name,) if node.ndim == 1 else ()
    else:
        axes = tuple(axis[0].name.strip("/") for axis in node.dims if len(axis))
    about = _about(name, attributes, axes if len(axes) == node.ndim else ())
    fields = node.dtype.names or ()
    for part in fields if fields not in ((), ("real", "imag")) else [None]:
        kind = node.dtype[part] if part else node.dtype
        read = partial(_hdf5_values, opened, name, part)
        array = Array(read, node.shape, is_text=kind.kind in "OS", **about)
        yield f"{name}/{part}" if part else name, _with_words(name, array, kind)


def _hdf5_values(opened: Opener, name: str, part: str | None) -> np.ndarray:
    import h5py

    with opened() as stream, h5py.File(stream, "r") as file:
        node = file[name]
        for shape in (node.shape, node.chunks or ()):
            _require_room(shape, node.dtype)
        values = np.asarray(node[()])
        if values.dtype.names:
            values = values[part] if part else values["real"] + 1j * values["imag"]
        return decoded(values, _attributes(node))


def _attributes(node: Any) -> dict[str, Any]:
    found = {}
    for key in node.attrs:
        try:
            found[key] = node.attrs[key]
        except (OSError, TypeError):  # Of a type that NumPy lacks.
            continue
    return found


def _texts(attributes: Mapping[Any, Any]) -> dict[str, str]:
    return {str(key): text for key, value in attributes.items() if (text := attribute_text(value))}


def _about(name: str, attributes: Mapping[Any, Any], axes: tuple[Any, ...]) -> dict[str, Any]:
    texts = _texts(attributes)
    label = ", ".join(dict.fromkeys(texts[key] for key in ("long_name", "label", "name") if key in texts))
    swept = tuple(axes) == (name,)
    return {
        "unit": unit_after_decoding(attributes),
        "label": label,
        "axes": tuple(map(str, axes)),
        "is_swept": swept,
    }


def _with_words(name: str, array: Array, kind: np.dtype) -> Array:
    if kind != "S1" or not array.axes or array.axes == (name,):
        return array
    return replace(joined_letters(array), is_swept=array.axes[:-1] == (name,))


def _npy_arrays(opened: Opener, name: str, member: str | None = None) -> Iterator[tuple[str, Array]]:
    def within(work: Callable[[IO[bytes]], Any]) -> Any:
        with opened() as stream:
            if member is None:
                return work(stream)
            with zipfile.ZipFile(stream) as archive, archive.open(member) as inner:
                return work(inner)

    def read(part: str | None) -> np.ndarray:
        values = within(read_npy)
        return values[part] if part else values

    shape, kind = within(_npy_header)
    for part in kind.names or [None]:
        own = kind[part] if part else kind
        array = Array(partial(read, part), shape + own.shape, **typed(own))
        yield f"{name}/{part}" if part else name, array


def _npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, kind = read(stream)
    return shape, kind


def _require_room(shape: tuple[int, ...], kind: np.dtype) -> None:
    caps.require_at_most(
        "An array's unpacked size in bytes", math.prod(shape) * kind.itemsize, caps.FILE_BYTES
    )


def _whole(opened: Opener) -> bytes:
    with opened() as stream:
        caps.require_at_most("The file's size in bytes", stream.seek(0, io.SEEK_END), caps.FILE_BYTES)
        stream.seek(0)
        return stream.read()


def _require_small_matlab(content: bytes) -> None:
    """SciPy unpacks all that a file holds, so it is measured first."""
    order, position, unpacked = "<" if content[126:128] == b"IM" else ">", _MATLAB_HEADER, 0
    while position + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, position)
        element, position = content[position + 8 : position + 8 + size], position + 8 + size
        if kind == _MATLAB_COMPRESSED:
            element = zlib.decompressobj().decompress(element, caps.FILE_BYTES - unpacked + 1)
        if (unpacked := unpacked + len(element)) > caps.FILE_BYTES:
            raise InputError(
                f"The file's unpacked size in bytes must be at most {caps.FILE_BYTES:,}, but is more."
            )
