"""Decays in and out: our tables, one row a point of a curve, and the files of other programs."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ccqns_lab.core.coordinates import FILE, QUBIT, Selection
from ccqns_lab.core.decays import DecayPoint, joined_tables
from ccqns_lab.core.errors import InputError, require_one_of
from ccqns_lab.io.decay_table import LAYOUTS, table_points, table_text
from ccqns_lab.io.frames import is_path, source_name
from ccqns_lab.io.further_columns import fixed_name
from ccqns_lab.io.header import NoHeader
from ccqns_lab.io.importing.dataset import Array, Choices, Dataset
from ccqns_lab.io.importing.formats import blamed_on, data_file, datasets_in, is_plain_table
from ccqns_lab.io.importing.points import decay_points
from ccqns_lab.io.importing.rows import aligned, rows_of
from ccqns_lab.io.importing.settling import chosen_datasets, settled
from ccqns_lab.io.importing.tables import TooWide
from ccqns_lab.io.text import Place
from ccqns_lab.io.writing import write_atomically

# These choices also apply to a table that has our own columns.
_FOR_OWN_COLUMNS = {"dataset", "where", "time_scale", "time_offset", "decays_to_zero"}
_Reader = Callable[[Any, Choices, Selection], list[DecayPoint]]


def read_decay(path: Any) -> list[DecayPoint]:
    """The points of a table of Ramsey, echo, CPMG, XY, Uhrig, spin-lock or T1 decays.

    Args:
        path: Text, xlsx, a DataFrame or an xarray dataset, with the columns `pulses`, `total_ns`, and one of
            `coherence`, `signal` and `shots,ones`. Times may be in any unit that their title names. Or
            anything that `import_decay` reads without being told more.

    Returns:
        One point a row, with times in seconds and Rabi rates in rad/s, and any further columns as its
        `coordinates`. Rows with an empty or NaN reading are left out, with a warning.

    Examples:
        >>> _ = Path("echo.csv").write_text("pulses,total_us,shots,ones\\n1,2.5,1000,100\\n")
        >>> (point,) = read_decay("echo.csv")
        >>> point.total, point.value
        (2.5e-06, 0.8)
    """
    return read_decays([path])


def read_decays(
    sources: Sequence[Any], where: Mapping[str, Any] | None = None, *, name_files: bool = False
) -> list[DecayPoint]:
    """Of several tables, or files that say enough, with these values in their further columns."""
    return _joined(sources, Choices(where=where or None), _read, name_files=name_files)


def import_decay(source: Any, **choices: Any) -> list[DecayPoint]:
    """The decay points in another program's file or object.

    Quantify, QCoDeS, QUAlibrate, Tergite, QICK, qibocal, Qudi, Bruker and qiskit-experiments mark most
    of what is needed. Give only what the source does not say. If something is missing, the error lists its
    arrays and the call to complete. Further dimensions, such as qubits, become the points' `coordinates`.

    I and Q are projected onto the line on which they lie. With calibration points z₀ and z₁ at the end of
    the sweep, a point z has the population p = Re[(z − z₀)/(z₁ − z₀)], and the coherence p for T1 and
    ±(2p − 1) otherwise.

    Args:
        source: A file of those programs, any HDF5, netCDF, npz, npy, mat or JSON file, or a table. Or a
            DataFrame, an xarray or QCoDeS dataset, an `ExperimentData`, or a dict of arrays. Or a list
            of files, which the coordinate `file` then tells apart.
        **choices: The flags of `ccqns import`, with underscores:

            - `time`, `signal`, `stderr`: Names of arrays. A part of one is named as in `data[:,0]`.
            - `quadrature`, `phase` or `minus`: The signal's Q, its phase, or its opposite projection.
            - `ones`, `shots`: Counts in place of a signal. `shots` may be a number.
            - `time_unit`, `phase_unit`: `ns`, `us`, `ms` or `s`, and `deg` or `rad`.
            - `family`, `pulses`: As in `DecayPoint`. `pulses` may name an array.
            - `swept`: Whether the time is the `total`, the pulses' `spacing`, the `half-spacing`, or the
              `frequency` 1/(2·spacing).
            - `time_scale`, `time_offset`: A factor on the swept time, and seconds to add to it.
            - `spacing`: That of a train which is read at its echoes, in seconds.
            - `decays_to_zero`: Whether the signal's floor is 0, as that of a fringe contrast is.
            - `pulse_width`, `rabi`: In seconds, and in rad/s.
            - `dataset`: The run, qubit or sheet, if there are several.
            - `where`: The values that coordinates must have, as in `{"qubit": "q1", "flux": 0.1}`.
            - `average`: Whether readings at one time are repeats, whatever else they differ in.
            - `calibration_points`: How many of the last points read |0⟩ and then |1⟩.

    Returns:
        The points, with times in seconds. Empty, masked and unfilled ones are left out, with a warning.

    Raises:
        InputError: If the source cannot be read, or does not say enough.

    Examples:
        Eight pulses at a spacing of 2 µs take 16 µs:

        >>> scan = {"tau_us": [1, 2, 3], "counts": [980, 850, 700]}
        >>> sequence = {"family": "xy8", "pulses": 8, "swept": "spacing"}
        >>> points = import_decay(scan, time="tau_us", signal="counts", **sequence)
        >>> points[1].total, points[1].signal
        (1.6e-05, 850.0)
    """
    for name in choices:
        require_one_of("A choice", name, Choices.__dataclass_fields__)
    several = isinstance(source, list | tuple) and source and all(map(is_path, source))
    return _joined(source if several else [source], Choices(**choices), _imported, name_files=True)


def write_decay(path: str | Path, points: Iterable[DecayPoint]) -> None:
    """Write the table that `read_decay` reads, with a further column for each coordinate."""
    write_atomically(path, table_text(points))


def _joined(
    sources: Sequence[Any], given: Choices, read: _Reader, *, name_files: bool = False
) -> list[DecayPoint]:
    """Curves of different files stay different curves."""
    selection, tables = Selection(given.where), {}
    files = [data_file(source) for source in sources]
    if len(files) > 1 and len({Path(file).resolve() for file in files}) < len(files):
        raise InputError("Each file must be given once, or its shots would count twice.")
    for name, file in zip(_names(sources), files, strict=True):
        own = {FILE: name} if name_files and len(files) > 1 else {}
        points = read(file, given, selection) if selection.admits(own) else []
        tables[name] = [_with(point, own) for point in points] if own else points
    with blamed_on(sources[0]) if len(sources) == 1 else nullcontext():
        selection.require_met(any_left=any(tables.values()))
    return joined_tables(tables)


def _names(sources: Sequence[Any]) -> list[str]:
    """As little of their paths as tells them apart."""
    paths = [Path(source_name(source)).absolute() for source in sources]
    stems, folders = [path.stem for path in paths], [path.parent.name for path in paths]
    numbered = [f"{stem} {number}" for number, stem in enumerate(stems, 1)]
    return next(names for names in (stems, folders, numbered) if len(set(names)) == len(names))


def _with(point: DecayPoint, coordinates: Mapping[str, str]) -> DecayPoint:
    return replace(point, coordinates=(*coordinates.items(), *(point.coordinates or ())))


def _read(source: Any, given: Choices, selection: Selection) -> list[DecayPoint]:
    if not is_plain_table(source):
        return _from_arrays(source, given, selection)
    try:
        return selection.among(table_points(source, given))
    except NoHeader as error:
        try:
            datasets = datasets_in(source)
        except InputError as other:
            raise (other if isinstance(other, TooWide) else error) from None
        # With some of our titles it is more likely a table of ours with a slip in it.
        arrays = datasets[0].arrays
        is_foreign = len(LAYOUTS[0].slots(list(arrays))) < 2 and all(
            array.extent > (2,) for array in arrays.values()
        )
        if not (datasets[0].said.time or is_foreign):
            raise
    return _from_arrays(source, given, selection)


def _imported(source: Any, given: Choices, selection: Selection) -> list[DecayPoint]:
    if given.made.keys() <= _FOR_OWN_COLUMNS - {"dataset"} and is_plain_table(source):
        with suppress(NoHeader):
            return selection.among(table_points(source, given))
    return _from_arrays(source, given, selection)


def _from_arrays(source: Any, given: Choices, selection: Selection) -> list[DecayPoint]:
    place, datasets = Place(Path(source) if is_path(source) else source_name(source)), datasets_in(source)
    tables: dict[Any, dict[str, list[DecayPoint]]] = defaultdict(dict)
    with blamed_on(source):
        if not datasets:
            raise InputError("The file must hold some data, but is without any.")
        # Where the qubits are a dimension, a qubit's name still picks it.
        if given.dataset and not datasets[0].name and QUBIT in datasets[0].arrays:
            selection.wanted[QUBIT], given = given.dataset, replace(given, dataset=None)
        datasets = [own for own in datasets if QUBIT in own.arrays or selection.admits(_qubit_of(own))]
        for dataset in chosen_datasets(datasets, given, place) if datasets else ():
            if given.made.keys() <= _FOR_OWN_COLUMNS and (own := _own_columns(dataset)) is not None:
                points = selection.among(table_points(own, given, place))
            else:
                choices = settled(dataset, given, place)
                points = decay_points(
                    rows_of(dataset, choices, given, selection, place), dataset, choices, place
                )
            tables[dataset.coordinates.get(QUBIT)][dataset.name] = points
    return [point for own in tables.values() for point in joined_tables(own)]


def _qubit_of(dataset: Dataset) -> dict[str, Any]:
    return {name: value for name, value in dataset.coordinates.items() if name == QUBIT}


def _own_columns(dataset: Dataset) -> Any:
    """The arrays as a table, if they have the names of our columns. Those that fit beside them come along."""
    import xarray

    names = list(dataset.arrays)
    titles = [name.rpartition("/")[2] for name in names]
    if dataset.program in ("Quantify", "qibocal", "Qudi") or all(
        layout.missing(titles) for layout in LAYOUTS
    ):
        return None
    slots = LAYOUTS[0].slots(titles)
    if len({slot.title for slot in slots}) < len(slots):
        return None
    arrays = {slot.title: dataset.arrays[names[slot.position]] for slot in slots}
    lead = max(arrays.values(), key=lambda array: array.values.size)
    columns = {title: (aligned(array, title, lead), array) for title, array in arrays.items()}
    for title, array in zip(titles, dataset.arrays.values(), strict=True):
        is_named = array.is_swept or fixed_name(title, array.unit)
        if title not in columns and (is_named or 1 < math.prod(array.extent) <= lead.values.size):
            with suppress(InputError):
                columns[title] = aligned(array, title, lead), array
    for axis in _bare_axes(lead, [array for _, array in columns.values()]):
        index = np.broadcast_to(np.indices(lead.extent, sparse=True)[axis], lead.extent)
        columns[lead.axes[axis] if lead.axes else f"axis{axis}"] = index.ravel(), Array.of(index)
    return xarray.Dataset(
        {
            title: ("#", _typed(values, array), {"units": array.unit})
            for title, (values, array) in columns.items()
        }
    )


def _bare_axes(lead: Array, arrays: Sequence[Array]) -> list[int]:
    """Those of a grid along which no array runs. Their indices must keep its sweeps apart."""
    long = [axis for axis, size in enumerate(lead.extent) if size > 1]
    if lead.axes:
        bare = [axis for axis in long if all(array.axes != (lead.axes[axis],) for array in arrays)]
    else:
        bare = [axis for axis in long if all(array.extent != (lead.extent[axis],) for array in arrays)]
    return bare if len(long) > 1 else []


def _typed(values: np.ndarray, array: Array) -> np.ndarray:
    """A span of time as one again, so that its type still outweighs its title."""
    return (values * 1e9).round().astype("m8[ns]") if array.has_time_type and array.unit == "s" else values
