"""The QCoDeS database of a run. It mirrors counts.csv, row for row."""

import errno
import json
import math
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import product
from pathlib import Path
from typing import Any

from qcodes.dataset import InterDependencies_, connect, load_by_id, new_data_set, new_experiment
from qcodes.dataset.data_set import DataSet
from qcodes.dataset.sqlite.connection import AtomicConnection
from qcodes.parameters import ParamSpecBase
from qcodes.utils import NumpyJSONEncoder

from ccqns_lab.core.measurements import Count
from ccqns_lab.io.system import is_on_share, patiently, remove, sqlite_location
from ccqns_lab.io.text import Place

_ROW = ParamSpecBase("row", "numeric", "Row of counts.csv")
_COLUMNS = (
    ParamSpecBase("sequence", "text", "Sequence"),
    ParamSpecBase("prepare", "text", "Prepared state"),
    ParamSpecBase("measure", "text", "Measured axis"),
    ParamSpecBase("shots", "numeric", "Shots"),
    ParamSpecBase("ones", "numeric", "Outcomes −1"),
    ParamSpecBase("expectation", "numeric", "Expectation value"),
    ParamSpecBase("stored_at", "numeric", "Unix time of storing", "s"),
)
_OF_PAIR = (
    ParamSpecBase("ones1", "numeric", "Outcomes −1 of qubit 1"),
    ParamSpecBase("both", "numeric", "Outcomes −1 of both"),
)
_NAME = "noise_spectroscopy"
_PATIENCE_MS = 5000


class Database:
    """One dataset, which a resumed run goes on filling. Only a finished run that is extended adds another.

    Args:
        snapshot: The state of the instruments. That of a resumed run joins the metadata `later_snapshots`.
        metadata: Stored as JSON under each key.
    """

    def __init__(
        self, path: Path, *, snapshot: Mapping[str, Any], metadata: Mapping[str, Any], of_pair: bool = False
    ) -> None:
        self._columns = _COLUMNS + _OF_PAIR * of_pair
        self._path, self._snapshot, self._metadata = path, snapshot, metadata
        is_new, self._is_blocked = not path.exists(), False
        with self._named_errors(), ExitStack() as on_failure:
            if is_new:
                self._create(path)
            self._connection = _connect(path)
            on_failure.callback(self.close)  # Windows lets nobody delete a damaged file that we hold open.
            # With a write-ahead log, someone who plots the run live cannot block it. But that needs memory
            # which all readers share, so SQLite forbids it over a network.
            self._connection.execute(f"PRAGMA journal_mode={'DELETE' if is_on_share(path) else 'WAL'}")
            self._connection.execute(f"PRAGMA busy_timeout={_PATIENCE_MS}")
            ids = self._connection.execute("SELECT run_id FROM runs ORDER BY run_id").fetchall()
            datasets: list[Any] = [load_by_id(run_id, self._connection) for (run_id,) in ids]
            self._size = sum(dataset.number_of_results for dataset in datasets)
            self._dataset: DataSet = datasets[-1]
            on_failure.pop_all()
        if not is_new:
            later = json.loads(self._dataset.metadata.get("later_snapshots", "[]"))
            self._annotate("later_snapshots", [*later, {"first_row": self._size, "snapshot": snapshot}])

    def catch_up(self, rows: Sequence[Count]) -> None:
        """Add those of the run's rows that are not in the database yet."""
        if records := [_record(index, rows[index]) for index in range(self._size, len(rows))]:
            with self._unless_blocked():
                self._open().add_results(records)
                self._size = len(rows)

    def store_sequences(self, table: str) -> None:
        self._metadata = {**self._metadata, "sequences": table}
        self._annotate("sequences", table)

    def finish(self, snapshot: Mapping[str, Any]) -> None:
        self._annotate("final_snapshot", snapshot)
        with self._unless_blocked():
            self._dataset.mark_completed()

    def close(self) -> None:
        self._connection.close()

    def _annotate(self, key: str, value: object) -> None:
        if self._dataset.running:
            with self._unless_blocked():
                self._dataset.add_metadata(key, _as_text(value))

    @contextmanager
    def _unless_blocked(self) -> Iterator[None]:
        """On a share a reader can lock the database. That is no reason to stop measuring."""
        try:
            with self._named_errors():
                yield
        except BlockingIOError:
            self._connection.rollback()
            self._connection.execute("PRAGMA busy_timeout=0")  # Or every later batch would wait too.
            if not self._is_blocked:
                self._is_blocked = True
                Place(self._path).warn(
                    "Another program has locked the database, so it lags behind counts.csv. It catches up "
                    "with the first batch after that has let go, or on resuming."
                )

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, RuntimeError) as error:
            # QCoDeS wraps SQLite's error in one that only says that it rolled back.
            cause: BaseException = error
            while cause.__cause__:
                cause = cause.__cause__
            if getattr(cause, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                advice = f"{cause}. Close the program that is reading it"
                raise BlockingIOError(errno.EAGAIN, advice, str(self._path)) from error
            advice = f"{cause}. Check the disk. If the file is damaged, delete it: resuming rebuilds it"
            raise OSError(errno.EIO, advice, str(self._path)) from error

    def _open(self) -> DataSet:
        if not self._dataset.running:
            self._dataset = self._start_dataset(self._connection)
        return self._dataset

    def _create(self, path: Path) -> None:
        """Build the database under another name, so that a kill cannot leave half a schema."""
        draft = path.with_name(f".{path.name}.draft")
        for stale, ending in product((draft, path), ("", "-journal", "-wal", "-shm")):
            remove(Path(f"{stale}{ending}"))
        with closing(_connect(draft)) as connection:
            new_experiment(_NAME, sample_name="qubit", conn=connection)
            self._start_dataset(connection)
        patiently(lambda: draft.replace(path))

    def _start_dataset(self, connection: AtomicConnection) -> DataSet:
        dataset = new_data_set(_NAME, conn=connection, in_memory_cache=False)
        for key, value in self._metadata.items():
            dataset.add_metadata(key, _as_text(value))
        layout = InterDependencies_(dependencies=dict.fromkeys(self._columns, (_ROW,)))
        dataset.prepare(snapshot={"station": self._snapshot}, interdeps=layout)
        return dataset


def _connect(path: Path) -> AtomicConnection:
    # QCoDeS puts the name in a URI, where ?, # and % would mean something else.
    return connect(sqlite_location(path.absolute()))


def _as_text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, cls=NumpyJSONEncoder)


def _record(index: int, row: Count) -> dict[str, Any]:
    expectation = 1 - 2 * row.ones / row.shots if row.shots else math.nan
    own = {name: value for name, value in vars(row).items() if name != "time_s"}
    return own | {"row": index, "expectation": expectation, "stored_at": time.time()}
