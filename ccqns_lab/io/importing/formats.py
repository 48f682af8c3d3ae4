"""Which format a file has, by its content, and the experiments that it holds."""

import io
import json
import re
import sqlite3
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ccqns_lab.core.errors import InputError
from ccqns_lab.io.frames import is_path, source_name
from ccqns_lab.io.grids import read_grids
from ccqns_lab.io.importing import containers
from ccqns_lab.io.importing.asking import Unsaid
from ccqns_lab.io.importing.bruker import bruker_dataset, companion
from ccqns_lab.io.importing.chips import qick_dataset
from ccqns_lab.io.importing.containers import Opener
from ccqns_lab.io.importing.dataset import Dataset
from ccqns_lab.io.importing.programs import labelled, qibocal_datasets, qudi_dataset
from ccqns_lab.io.importing.qcodes import qcodes_datasets
from ccqns_lab.io.importing.qiskit import qiskit_datasets
from ccqns_lab.io.importing.tables import table_arrays
from ccqns_lab.io.text import HEAD_BYTES, Place, binary_format, decode, is_packed, read_bytes

TABLE = "table"
_IN_FOLDERS = ("dataset.hdf5", "data.npz", "ds_raw.h5", "ds.h5")
_JSON_START = re.compile(r'(?:\s*//.*\n)*\s*(?:\{\s*"|\[\s*[\[{\d-])')
# What the libraries raise on a damaged file, or on one that only looks like their format.
_DAMAGE = (
    *(OSError, EOFError, ValueError, TypeError, LookupError, AttributeError, RuntimeError, SyntaxError),
    *(sqlite3.Error, zipfile.BadZipFile, zlib.error, struct.error, OverflowError),
)


def data_file(source: Any) -> Any:
    """For the folder of one experiment, the file in it. For Bruker's numbers, their descriptor."""
    if is_path(source) and Path(source).suffix.lower() == ".dta" and Path(source).is_file():
        if (descriptor := companion(Path(source), ".dsc")).is_file():
            return descriptor
        with Path(source).open("rb") as stream:
            if re.search(rb"[\x01-\x08]|\x00\x00", stream.read(HEAD_BYTES)):
                raise Place(source).error(
                    f"Bruker's data must have {descriptor.name} beside them, but have not."
                )
    inside = (Path(source, name) for name in _IN_FOLDERS) if is_path(source) else ()
    return next((path for path in inside if path.is_file()), source)


def is_plain_table(source: Any) -> bool:
    """Whether the reader of tables should try it first. It also explains a file that cannot be read."""
    if not is_path(source):
        return hasattr(source, "columns")
    return not Path(source).is_file() or _opened(Path(source))[0] == TABLE


def datasets_in(source: Any) -> list[Dataset]:
    if not is_path(source):
        with blamed_on(source):
            return _in_object(source)
    path = Path(source)
    kind, opened = _opened(path)
    if kind == TABLE:
        return _in_text(path)
    with blamed_on(path, kind):
        match kind:
            case "HDF5":
                return [labelled(*containers.hdf5_dataset(opened), path)]
            case "netCDF":
                return [labelled(*containers.netcdf3_dataset(opened), path)]
            case "BES3T":
                return [bruker_dataset(path)]
            case "SQLite":
                return qcodes_datasets(path)
            case "npy":
                return [containers.npy_dataset(opened)]
            case "npz":
                archive = containers.npz_dataset(opened)
                return qibocal_datasets(archive, path) or [_bare(archive)]
            case "MATLAB":
                return [_bare(containers.matlab_dataset(opened))]
            case "JSON":
                content = json.loads(decode(read_bytes(path), path).content)
                return qiskit_datasets(content) or [_bare(containers.tree_dataset(content, kind))]
        why = ", which could run any code" if kind == "a pickle" else ""
        raise InputError(
            f"The file must be a table, HDF5, netCDF, npz, npy, mat, JSON or BES3T, but is {kind}{why}."
        )


@contextmanager
def blamed_on(source: Any, kind: str = "data") -> Iterator[None]:
    """Name the source in any error, and turn a library's complaint into one of ours."""
    name = str(Path(source)) if is_path(source) else source_name(source)
    try:
        yield
    except Unsaid as question:
        question.source = source
        raise
    except InputError as error:
        if type(error) is not InputError or str(error).startswith(name):
            raise
        raise Place(name).error(str(error)) from None
    except _DAMAGE as error:
        cause = f"{type(error).__name__}: {error}".rstrip(". ")
        raise Place(name).error(
            f"It must be whole and well-formed {kind}, but cannot be read ({cause})."
        ) from error


def _opened(path: Path) -> tuple[str, Opener]:
    """The format, and a way to open the content. Large files are not read whole, unless they are packed."""
    opened: Opener = partial(io.FileIO, path)
    try:
        with opened() as stream:
            head = stream.read(HEAD_BYTES)
    except OSError as error:
        raise Place(path).error(f"The file cannot be read: {error.strerror}.") from None
    if is_packed(head):
        content = read_bytes(path)
        opened, head = partial(io.BytesIO, content), content[:HEAD_BYTES]
    if kind := binary_format(head):
        return kind, opened
    if re.match(rb"(\xef\xbb\xbf)?#DESC\s", head):
        return "BES3T", opened
    if not head.startswith(b"PK") and _JSON_START.match(decode(read_bytes(path), path).content):
        return "JSON", opened
    return TABLE, opened


def _bare(dataset: Dataset) -> Dataset:
    """Arrays without attributes may still have QICK's names."""
    return qick_dataset(dataset, {}) or dataset


def _in_text(path: Path) -> list[Dataset]:
    grids = read_grids(path)
    with blamed_on(path):
        found = [
            replace(qudi_dataset(grid) or Dataset(table_arrays(grid), TABLE), name=grid.sheet)
            for grid in grids
        ]
        if not any(each.arrays for each in found):
            raise InputError("A table must have at least two columns of numbers, but this one has not.")
    return [each for each in found if each.arrays]


def _in_object(source: Any) -> list[Dataset]:
    if hasattr(source, "to_xarray_dataset"):  # A dataset of QCoDeS.
        source = source.to_xarray_dataset()
    if hasattr(source, "coords"):
        return [labelled(*containers.xarray_dataset(source))]
    if hasattr(source, "to_xarray"):
        return [containers.frame_dataset(source)]
    if found := qiskit_datasets(source):
        return found
    if isinstance(source, Mapping | np.ndarray | list):
        return [_bare(containers.tree_dataset(source, "Python"))]
    raise InputError(
        "It must be a file, a DataFrame, a dataset, an ExperimentData or arrays, but is none of them."
    )
