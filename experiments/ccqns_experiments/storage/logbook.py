"""A monitor's folder. Its counts are only ever appended to, and all else follows from them."""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from ccqns_experiments.acquisition.journal import SubmittedJob
from ccqns_experiments.storage.folder import COUNTS, DECAY, JOBS, SETTINGS, SUMMARY
from ccqns_lab.core.coordinates import CLOCK
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Count, Setting
from ccqns_lab.core.records import Estimate
from ccqns_lab.core.series import Event
from ccqns_lab.design.tracking import Reading
from ccqns_lab.io.results import read_json, write_json
from ccqns_lab.io.series import SERIES, SERIES_TITLES
from ccqns_lab.io.system import remove
from ccqns_lab.io.text import Place
from ccqns_lab.io.writing import Cell, append, csv_text, write_atomically

MONITOR, EVENTS = "monitor.json", "events.csv"
_COUNT_TITLES = "point,sequence,prepare,measure,shots,ones,total_ns,time_s,elapsed_s,qubit_seconds"
_EVENT_TITLES = ("at", "quantity", "before", "before_stderr", "after", "after_stderr")
# Counts wait here while counts.csv cannot be written.
_HELD = "counts.held.csv"
_TAIL = 4096


class Stamp(NamedTuple):
    """In seconds: a point's middle since the start, and the running time and qubit time up to its end."""

    at: float = 0.0
    elapsed: float = 0.0
    spent: float = 0.0


def stored_monitor(folder: Path) -> dict[str, Any] | None:
    """How the monitor in this folder began, if it has measured anything."""
    has_shots = (folder / JOBS).exists() or (
        (folder / COUNTS).is_file() and (folder / COUNTS).stat().st_size > len(_COUNT_TITLES) + 1
    )
    return read_json(folder / MONITOR) if has_shots and (folder / MONITOR).is_file() else None


def require_own_folder(folder: Path, *, resume: bool) -> None:
    held = [name for name in (COUNTS, DECAY, SETTINGS, SUMMARY, SERIES, EVENTS) if (folder / name).exists()]
    if held and not (folder / MONITOR).is_file():
        raise InputError(f"A monitor must have a folder of its own, but {folder} holds {held[0]}.")
    if stored_monitor(folder) and not resume:
        raise InputError(
            f"A monitor must have a folder of its own, but {folder} already holds one. "
            "Resume it (--resume), or choose another folder."
        )


class Logbook:
    """Call `require_own_folder` first, under the folder's lock."""

    def __init__(self, folder: Path, setup: Mapping[str, Any], now: float) -> None:
        self.folder, self._counts, self._held = folder, folder / COUNTS, dict[str, str]()
        begun = stored_monitor(folder)
        for key, value in setup.items() if begun else ():
            if begun and (before := begun["setup"].get(key)) != value:
                raise InputError(
                    f"A monitor must be resumed as it began, but its {key} changed from {before} to {value}."
                )
        self.start: float = begun["start_unix_s"] if begun else now
        if begun:
            self._drop_torn_line()
            if (held := folder / _HELD).is_file():
                append(self._counts, held.read_text(encoding="utf-8"), durably=True)
                remove(held)
        else:
            write_json(folder / MONITOR, {"setup": dict(setup), "start_unix_s": now})
            write_atomically(self._counts, _COUNT_TITLES + "\n")
        write_atomically(folder / SERIES, csv_text([(CLOCK, *SERIES_TITLES)]))
        write_atomically(folder / EVENTS, csv_text([_EVENT_TITLES]))

    def add_counts(
        self, point: int, rows: Sequence[Count], durations: Mapping[str, float], stamp: Stamp
    ) -> None:
        cells = (
            (
                point,
                row.sequence,
                row.prepare,
                row.measure,
                row.shots,
                row.ones,
                1e9 * durations[row.sequence],
                *stamp,
            )
            for row in rows
        )
        self._add(COUNTS, cells)

    def add_values(self, at: float, values: Mapping[str, Estimate], events: Sequence[Event]) -> None:
        self._add(SERIES, ((at, key, own.value, own.stderr) for key, own in values.items()))
        self._add(
            EVENTS,
            ((at, key, old.value, old.stderr, new.value, new.stderr) for at, key, old, new, _ in events),
        )

    def add_job(self, job: SubmittedJob, point: int, durations: Mapping[str, float], stamp: Stamp) -> None:
        """So that a job which outlives this process is fetched, and not paid for again."""
        about = {"point": point, "durations": dict(durations), "stamp": list(stamp)}
        write_json(self.folder / JOBS, {"job": asdict(job), "size": self._counts.stat().st_size, **about})

    def queued(self) -> tuple[SubmittedJob, int, dict[str, float], Stamp] | None:
        """The last job, if its counts were never stored."""
        last = read_json(self.folder / JOBS) if (self.folder / JOBS).is_file() else None
        if last is None or last["size"] != self._counts.stat().st_size:
            return None
        job = SubmittedJob(**last["job"] | {"rows_before": 0})
        return job, last["point"], last["durations"], Stamp(*last["stamp"])

    def points(self) -> Iterator[tuple[Stamp, list[Reading]]]:
        with self._counts.open(encoding="utf-8", newline="") as stream:
            next(lines := csv.reader(stream))
            try:
                for _, own in groupby(filter(None, lines), lambda cells: cells[0]):
                    rows = list(own)
                    readings = [
                        Reading(name, Setting(prepare, measure), int(shots), int(ones), float(total) / 1e9)
                        for _, name, prepare, measure, shots, ones, total, _, _, _ in rows
                    ]
                    yield Stamp(*map(float, rows[-1][-3:])), readings
            except ValueError as error:
                place = Place(self._counts, lines.line_num)
                raise place.error(f"The counts must be as they were written, but are not: {error}.") from None

    def _add(self, name: str, rows: Iterable[Iterable[Cell]]) -> None:
        """A spreadsheet may hold the file open on Windows. Its rows then wait for the next point."""
        if text := self._held.pop(name, "") + csv_text(rows):
            try:
                append(self.folder / name, text, durably=name == COUNTS)
            except PermissionError:
                self._held[name] = text
            if name == COUNTS and name in self._held:
                write_atomically(self.folder / _HELD, text)
            elif name == COUNTS:
                remove(self.folder / _HELD)

    def _drop_torn_line(self) -> None:
        """A power cut may leave half a line."""
        with self._counts.open("r+b") as stream:
            first = stream.seek(max(self._counts.stat().st_size - _TAIL, 0))
            if last := stream.read().rfind(b"\n") + 1:
                stream.truncate(first + last)
