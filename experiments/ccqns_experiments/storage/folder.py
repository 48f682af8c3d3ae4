"""An output folder: its files, its one writer, and what may be replaced in it."""

import errno
import re
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from hashlib import sha256
from itertools import count, takewhile
from pathlib import Path

from filelock import FileLock, Timeout

from ccqns_experiments.storage.settings import FolderSettings, OptionsTable, RunState
from ccqns_experiments.storage.signs import old_signs_of
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.timed import ShotRecord
from ccqns_lab.io.counts import read_measurements
from ccqns_lab.io.record import read_record
from ccqns_lab.io.results import read_json, read_summary, write_json
from ccqns_lab.io.settings import validate
from ccqns_lab.io.system import remove, remove_if_free
from ccqns_lab.io.text import Place

SEQUENCES = "sequences.csv"
COUNTS = "counts.csv"
DECAY = "decay.csv"
RECORD = "record"
"""The folder of a run's timed shots, a file for each block."""
DATABASE = "runs.db"
SETTINGS = "settings.json"
JOBS = "jobs.json"
SUMMARY = "summary.json"
_LOCK = ".lock"
_TABLES = (SEQUENCES, COUNTS, DECAY)
# A run stores whole cycles through these.
_PHASES = 4
_SPARE_COUNTS = re.compile(r"counts\.(\d+)\.rows\.csv")


@dataclass(frozen=True)
class Table:
    """Data for one of a folder's tables: the files that they came from, and how to write them."""

    sources: Sequence[Path]
    write: Callable[[Path], object]


def read_settings(folder: Path) -> FolderSettings:
    """The folder's settings, or the defaults if it has none."""
    if (folder / SUMMARY).is_file():
        read_summary(folder)  # Refuses a newer format.
    path = folder / SETTINGS
    if not path.is_file():
        return FolderSettings()
    settings = validate(FolderSettings, read_json(path), source=path)
    if settings.format == 1 and (run := settings.run) and holds_counts(folder):
        rows = len(read_measurements(table_in(folder, COUNTS)).rows)
        run = run.model_copy(update={"old_signs": old_signs_of(run, rows, folder / DATABASE)})
        return settings.model_copy(update={"run": run})
    return settings


def write_settings(folder: Path, settings: FolderSettings) -> None:
    write_json(folder / SETTINGS, settings.model_dump())


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The system frees the lock however the process ends."""
    is_new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError) as error:
        raise InputError(f"The output must be a folder, but {folder} is a file or lies in one.") from error
    lock = _locked(folder)
    try:
        with lock:
            for left_by_a_kill in folder.glob(f".{'[0-9a-f]' * 32}.partial"):
                remove_if_free(left_by_a_kill)
            yield
    finally:
        if is_new and {path.name for path in folder.glob("*")} <= {_LOCK}:
            shutil.rmtree(folder, ignore_errors=True)


def _locked(folder: Path) -> AbstractContextManager[object]:
    try:
        return FileLock(folder / _LOCK).acquire(timeout=0)
    except Timeout as error:
        raise InputError(
            f"A folder must have one writer at a time, but another process is writing to {folder}."
        ) from error
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in (errno.ENOLCK, errno.ENOTSUP, errno.ENOSYS):
            raise
    Place(folder).warn("This file system has no locks, so nothing stops a second process from writing here.")
    return nullcontext()


def spare_counts(folder: Path, rows: int) -> Path:
    """Where all of a run's rows go while counts.csv cannot be replaced. The name is new for each batch."""
    return folder / f"counts.{rows}.rows.csv"


def spares_in(folder: Path) -> dict[int, Path]:
    """The folder's spare counts by their number of rows."""
    matches = (_SPARE_COUNTS.fullmatch(path.name) for path in folder.glob("counts.*"))
    return {int(match[1]): folder / match[0] for match in matches if match}


def table_in(folder: Path, name: str) -> Path:
    """The file of one of the folder's tables. For counts it is a spare, if that has more rows."""
    path, spares = folder / name, spares_in(folder) if name == COUNTS else {}
    if spares and not (path.exists() and len(read_measurements(path).rows) >= max(spares)):
        return spares[max(spares)]
    return path


def block_file(folder: Path, index: int) -> Path:
    return folder / RECORD / f"block{index + 1:04d}.csv"


def read_blocks(folder: Path) -> list[ShotRecord]:
    """The parts of a run's one record of timed shots, in their order."""
    blocks = []
    for index, path in enumerate(sorted((folder / RECORD).glob("block[0-9][0-9][0-9][0-9].csv"))):
        if path != block_file(folder, index) or not isinstance(block := read_record(path), ShotRecord):
            raise InputError(f"{block_file(folder, index)} must hold timed shots of the run, but does not.")
        if len(block) % _PHASES:
            Place(path).warn(
                f"The block is cut short: its {len(block):,} shots end within a cycle of the phases. Any "
                "later ones are lost."
            )
        blocks.append(block)
    return blocks


def record_name(index: int) -> str:
    """The table in which an analysis keeps a copy of a record."""
    return f"record{index + 1}.csv" if index else "record.csv"


def records_in(folder: Path) -> list[str]:
    return list(takewhile(lambda name: (folder / name).is_file(), map(record_name, count())))


def holds_counts(folder: Path) -> bool:
    return (folder / COUNTS).exists() or bool(spares_in(folder))


def holds_shots(folder: Path) -> bool:
    """Whether it has counts, or a job that will bring some."""
    return holds_counts(folder) or (folder / JOBS).exists()


def qubit_folder(folder: Path, qubit: int) -> Path:
    return folder / f"qubit{qubit}"


def qubit_folders(folder: Path) -> list[Path]:
    """Those of a run of several qubits."""
    return sorted(path.parent for path in folder.glob(f"qubit[0-9]*/{SETTINGS}"))


def run_to_continue(folder: Path, *, resume: bool) -> RunState | None:
    """The run to go on with, or None if a new one may start. Raises InputError if data would be lost."""
    run = read_settings(folder).run
    if run is None:
        if held := [
            name for name in (*_TABLES, record_name(0), RECORD, DATABASE, SUMMARY) if (folder / name).exists()
        ]:
            raise InputError(
                f"A run must have a folder of its own, but {folder} holds {held[0]} and no run to resume. "
                "Choose another folder."
            )
    elif resume:
        return run
    elif holds_shots(folder):
        raise InputError(
            f"A run must have a folder of its own, but {folder} already holds one. "
            "Resume it (--resume), or choose another folder."
        )
    return None


def require_replaceable(folder: Path, sources: Mapping[str, Sequence[Path]]) -> None:
    """Refuse to copy tables from these files into the folder if that would destroy anything but a copy."""
    settings = read_settings(folder)
    for name in (*_TABLES, *records_in(folder)):
        path = table_in(folder, name)
        if not path.exists() or _is_only_source(path, sources.get(name, ())):
            continue
        if settings.run is not None:
            raise InputError(f"A run must not be overwritten, but {folder} holds one. Choose another --out.")
        if settings.copies.get(name) != _digest(path):
            raise InputError(
                f"--out must not overwrite data, but {path} is not an unchanged copy made by an earlier "
                "analysis. Choose another --out."
            )


def store_tables(folder: Path, tables: Mapping[str, Table], analysis: OptionsTable) -> None:
    """Leave in the folder what it takes to repeat an analysis. Call `require_replaceable` first."""
    settings = read_settings(folder)
    copies = dict(settings.copies)
    for name in dict.fromkeys((*_TABLES, *records_in(folder), *tables)):
        path = table_in(folder, name)
        if name not in tables:
            remove(path)
            copies.pop(name, None)
        elif not _is_only_source(path, tables[name].sources):
            tables[name].write(path)
            copies[name] = _digest(path)
    write_settings(folder, FolderSettings(analysis=analysis, run=settings.run, copies=copies))


def require_not_run_data(path: Path) -> None:
    """Refuse an output file that is part of a run."""
    name = path.name.casefold()  # As Windows and macOS do.
    named = name in (*_TABLES, DATABASE, SETTINGS, JOBS) or _SPARE_COUNTS.fullmatch(name)
    run = path.parent.parent if path.parent.name.casefold() == RECORD else path.parent
    if (named or run != path.parent) and path.exists() and (run / DATABASE).exists():
        raise InputError(f"A run must not be overwritten, but {path} is part of one. Choose another --out.")


def _is_only_source(path: Path, sources: Sequence[Path]) -> bool:
    return len(sources) == 1 and path.exists() and path.samefile(sources[0])


def _digest(path: Path) -> str:
    return sha256(path.read_bytes()).hexdigest()
