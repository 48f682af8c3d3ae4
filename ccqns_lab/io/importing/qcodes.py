"""QCoDeS databases. They are read with SQLite alone, as QCoDeS would upgrade, and so change, the file."""

import io
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.coordinates import CLOCK
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.importing.containers import read_npy
from ccqns_lab.io.importing.dataset import Array, Dataset
from ccqns_lab.io.importing.meaning import described
from ccqns_lab.io.system import sqlite_location

_TABLES = {"runs", "experiments", "layouts", "dependencies"}
_RUNS = """SELECT run_id, runs.name, experiments.name, sample_name, result_table_name, run_timestamp
    FROM runs LEFT JOIN experiments USING (exp_id) ORDER BY run_id"""


def qcodes_datasets(path: Path) -> list[Dataset]:
    """One for each run, or several if its parameters were measured against different setpoints."""
    with _connect(path) as database:
        tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
        if not tables >= _TABLES:
            raise InputError("An SQLite database must be one of QCoDeS, but this one lacks its tables.")
        layouts = defaultdict(dict)  # type: ignore[var-annotated]
        for key, run, *about in database.execute(
            "SELECT layout_id, run_id, parameter, label, unit FROM layouts"
        ):
            layouts[run][key] = about
        setpoints = defaultdict(list)
        for key, swept in database.execute(
            "SELECT dependent, independent FROM dependencies ORDER BY axis_num"
        ):
            setpoints[key].append(swept)
        runs = database.execute(_RUNS).fetchall()
    return [
        described(
            Dataset(
                arrays,
                "QCoDeS",
                f"{run}{suffix}",
                qubit=sample or "",
                coordinates={CLOCK: started} if started else {},
            ),
            (name or "", experiment or ""),
        )
        for run, name, experiment, sample, table, started in runs
        if table in tables
        for suffix, arrays in _sweeps(path, table, layouts[run], setpoints)
    ]


def _connect(path: Path) -> closing[sqlite3.Connection]:
    # Without a log of recent writes the file is whole, and can be read with no lock and no file beside it.
    logs = (Path(f"{path}{ending}") for ending in ("-wal", "-journal"))
    mode = "mode=ro" if any(log.exists() for log in logs) else "immutable=1"
    return closing(sqlite3.connect(f"file:{sqlite_location(path.absolute())}?{mode}", uri=True))


def _sweeps(
    path: Path, table: str, layout: dict[int, Any], setpoints: dict[int, list[int]]
) -> Iterator[tuple[str, dict[str, Array]]]:
    groups = defaultdict(list)
    for key in layout:
        if key in setpoints:
            groups[tuple(setpoints[key])].append(key)
    for number, (swept, measured) in enumerate((groups or {(): list(layout)}).items(), 1):
        names = ([layout[key][0] for key in keys] for keys in (swept, measured))
        columns = cache(partial(_columns, path, table, *names))
        arrays = {}
        for key in (*swept, *measured):
            name, label, unit = layout[key]
            read = partial(lambda read, name: read()[name], columns, name)
            arrays[name] = Array(read, None, unit or "", label or "", ("row",), is_swept=key in swept)
        yield f".{number}" if len(groups) > 1 else "", arrays


def _columns(path: Path, table: str, swept: Sequence[str], measured: Sequence[str]) -> dict[str, np.ndarray]:
    """QCoDeS gives each measured parameter rows of its own. They are joined at equal setpoints."""
    import pandas as pd

    parts = []
    with _connect(path) as database:
        for name in measured:
            own = pd.DataFrame(dict(zip([*swept, name], _flat(database, table, [*swept, name]), strict=True)))
            visit = own.groupby(list(swept), dropna=False).cumcount() if swept else own.index
            parts.append(own.set_index([*swept, pd.Index(visit)]))
    joined = pd.concat([part for part in parts if len(part)] or parts[:1], axis=1, sort=False)
    joined = joined.reindex(columns=measured).reset_index(list(swept) or None)
    return {name: joined[name].to_numpy() for name in (*swept, *measured)}


def _flat(database: sqlite3.Connection, table: str, names: Sequence[str]) -> list[np.ndarray]:
    """These columns in the rows where the last has a value, with any stored arrays laid end to end."""
    *others, last, source = ('"{}"'.format(name.replace('"', '""')) for name in (*names, table))
    query = f"SELECT {', '.join([*others, last])} FROM {source} WHERE {last} IS NOT NULL ORDER BY id"
    columns: list[list[Any]] = [[] for _ in names]
    for row in database.execute(query):
        cells = [read_npy(io.BytesIO(cell)) if isinstance(cell, bytes) else _scalar(cell) for cell in row]
        size = max(np.size(cell) for cell in cells)
        caps.require_at_most("The number of rows of a run", len(columns[0]) + size, caps.TABLE_LINES)
        for column, cell in zip(columns, np.broadcast_arrays(*cells), strict=True):
            column += cell.ravel().tolist()
    return [np.array(column) for column in columns]


def _scalar(cell: Any) -> Any:
    return np.nan if cell in (None, "nan") else cell
