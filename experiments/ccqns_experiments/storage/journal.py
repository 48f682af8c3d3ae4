"""A journal that reaches the disk before the run goes on."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, cast

from ccqns_experiments.acquisition.cost import Cost
from ccqns_experiments.acquisition.journal import Journal, SubmittedJob
from ccqns_experiments.storage.folder import (
    COUNTS,
    DATABASE,
    JOBS,
    SEQUENCES,
    block_file,
    holds_counts,
    read_blocks,
    spare_counts,
    spares_in,
    table_in,
    write_settings,
)
from ccqns_experiments.storage.interrupts import uninterrupted
from ccqns_experiments.storage.settings import (
    QUBIT_TIME,
    FolderSettings,
    JobsFile,
    OptionsTable,
    RunState,
    TimeFile,
)
from ccqns_experiments.storage.signs import corrected_rows, corrected_sequences
from ccqns_lab.control.requests import Request
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import Count, Measurements
from ccqns_lab.core.timed import ShotRecord
from ccqns_lab.io.counts import append_counts, read_measurements, write_measurements
from ccqns_lab.io.record import read_record, write_record
from ccqns_lab.io.results import read_json, versions, write_json
from ccqns_lab.io.sequences import read_sequences, write_sequences
from ccqns_lab.io.settings import validate
from ccqns_lab.io.system import give_qcodes_a_home, remove, remove_if_free
from ccqns_lab.io.text import Place

_BATCH_BYTES, _BLOCK_BYTES = 1 << 14, 1 << 19


class FolderJournal(Journal):
    """All that a folder holds of a run. Nothing that is added to it is written."""

    def __init__(self, folder: Path, state: RunState) -> None:
        super().__init__()
        self._folder, self._state = folder, state
        self._on_spare = False
        if state.rounds:
            self._load_rounds(state.rounds)
        self._load_rows()
        self.blocks = read_blocks(folder)
        self._job_ids: list[str] = []
        if (path := folder / JOBS).is_file():
            jobs = validate(JobsFile, read_json(path), source=path)
            self._job_ids = jobs.job_ids
            self.last_job = SubmittedJob(jobs.job_ids[-1], jobs.rows_before, jobs.readings, jobs.circuits)
        if state.rounds and (path := folder / QUBIT_TIME).is_file():
            spent = validate(TimeFile, read_json(path), source=path)
            self.spent = Cost(spent.playing_s, spent.loading_s)

    def _load_rounds(self, rounds: list[dict[str, int]]) -> None:
        path = self._folder / SEQUENCES
        # A train that began mirrored goes on so, or its rows would be of two trains.
        known = {
            sequence.name: sequence
            for sequence in corrected_sequences(read_sequences(path), self._state.old_signs)
        }
        if missing := [name for shots in rounds for name in shots if name not in known]:
            raise InputError(f"{path} must hold every sequence of the run, but lacks {missing[0]!r}.")
        self.rounds = [
            [Request.by_name(known[name], count) for name, count in shots.items()] for shots in rounds
        ]

    def _load_rows(self) -> None:
        if holds_counts(self._folder):
            path = table_in(self._folder, COUNTS)
            self._on_spare = path.name != COUNTS
            measurements = read_measurements(path, sequences=[sequence.name for sequence in self.sequences])
            if not measurements.are_counts:
                raise InputError(f"{path} must hold the counts of the run, but holds expectations.")
            self.rows = cast(list[Count], list(measurements.rows))


class StoredJournal(FolderJournal):
    """The journal of the run in a locked folder, with all that the folder holds of it already.

    counts.csv is the record, and the database follows it. A round exists once settings.json lists it.
    While another program holds counts.csv open, the record is a spare file beside it.
    """

    def __init__(self, folder: Path, state: RunState, snapshot: Callable[[], Mapping[str, Any]]) -> None:
        give_qcodes_a_home()
        from ccqns_experiments.storage.database import Database

        super().__init__(folder, state)
        self._snapshot, self._reserve = snapshot, folder / ".reserve"
        self._corrected = corrected_rows(self.rows, self._as_stored(), state.old_signs, state.analysis.target)
        self._save_state()
        if not self.rows:
            remove(folder / DATABASE)  # Of an attempt that measured nothing.
        if not state.rounds:
            remove(folder / QUBIT_TIME)
        metadata = {"setup": state.setup, "analysis": state.analysis.model_dump(), "versions": versions()}
        self._database = Database(
            folder / DATABASE,
            snapshot=snapshot(),
            metadata=metadata,
            of_pair=state.analysis.target == "cross",
        )

    def __enter__(self) -> Self:
        self._keep_room()
        if self.rounds:
            self._mirror_sequences()
        self._database.catch_up(self.rows)
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        remove_if_free(self._reserve)
        try:
            if self._on_spare:
                self._leave_spare()
            if error_type is None:
                self._database.finish(self._snapshot())
        finally:
            self._database.close()

    @property
    def corrected_rows(self) -> list[Count]:
        return self._corrected + self.rows[len(self._corrected) :]

    def add_round(self, requests: Sequence[Request]) -> None:
        path = self._folder / SEQUENCES
        write_sequences(path, [*self._as_stored(), *(request.sequence for request in requests)])
        # Play the sequences as the file has them, to the last digit, as a resumed run would.
        stored = read_sequences(path)[-len(requests) :]
        super().add_round([replace(old, sequence=new) for new, old in zip(stored, requests, strict=True)])
        rounds = [{each.sequence.name: each.shots for each in added} for added in self.rounds]
        self._state = self._state.model_copy(update={"rounds": rounds})
        self._save_state()
        self._mirror_sequences()

    def add_job(self, job: SubmittedJob) -> None:
        super().add_job(job)
        self._job_ids.append(job.job_id)
        jobs = JobsFile(
            job_ids=self._job_ids, rows_before=job.rows_before, readings=job.readings, circuits=job.circuits
        )
        write_json(self._folder / JOBS, jobs.model_dump())

    def note_analysis(self, analysis: OptionsTable) -> None:
        """The options of the last analysis, for `ccqns analyze`. A cap may have set the budget of `auto`."""
        self.settings = FolderSettings(analysis=analysis, run=self._state)
        write_settings(self._folder, self.settings)

    def set_spent(self, spent: Cost) -> None:
        super().set_spent(spent)
        account = TimeFile(playing_s=max(spent.playing, 0), loading_s=max(spent.loading, 0))
        # While another program holds the file, the run keeps its account in memory. The next job stores it.
        with suppress(PermissionError):
            write_json(self._folder / QUBIT_TIME, account.model_dump())

    def add_rows(self, rows: Sequence[Count]) -> None:
        with uninterrupted():
            try:
                self._store(rows)
            except OSError:
                with suppress(OSError):
                    self._reserve.unlink()
                    self._store(rows)
                raise
            super().add_rows(rows)
            self._keep_room()
            self._database.catch_up(self.rows)

    def add_block(self, block: ShotRecord) -> None:
        """Each block has a file of its own, so no program that holds an earlier one open is in the way."""
        path = block_file(self._folder, len(self.blocks))
        with uninterrupted():
            try:
                write_record(path, block)
            except OSError:
                with suppress(OSError):
                    self._reserve.unlink()
                    write_record(path, block)
                raise
            # As the file has it, to the last digit, as a resumed run would.
            super().add_block(cast(ShotRecord, read_record(path)))

    def _as_stored(self) -> list[PulseSequence]:
        return corrected_sequences(self.sequences, self._state.old_signs)

    def _store(self, rows: Sequence[Count]) -> None:
        if not self._on_spare:
            with suppress(PermissionError):
                append_counts(self._folder / COUNTS, rows)
                return
        self._on_spare, every_row = True, [*self.rows, *rows]
        write_measurements(spare_counts(self._folder, len(every_row)), Measurements(every_row))
        self._remove_spares(below=len(every_row))
        # Opening it for writing fails at once while it is held, whereas replacing it would wait each time.
        with suppress(PermissionError, FileNotFoundError):
            (self._folder / COUNTS).open("r+b").close()
            self._return_to_counts(every_row)

    def _return_to_counts(self, rows: Sequence[Count]) -> None:
        write_measurements(self._folder / COUNTS, Measurements(rows))
        self._on_spare = False
        self._remove_spares(below=len(rows) + 1)

    def _leave_spare(self) -> None:
        try:
            self._return_to_counts(self.rows)
        except OSError as error:
            Place(self._folder / COUNTS).warn(
                f"The file lacks the last batches: {error.strerror}. All counts are in "
                f"{table_in(self._folder, COUNTS).name}, where `ccqns analyze` and --resume find them."
            )

    def _remove_spares(self, *, below: int) -> None:
        for size, path in spares_in(self._folder).items():
            if size < below:
                remove_if_free(path)

    def _save_state(self) -> None:
        self.note_analysis(self._state.analysis)

    def _mirror_sequences(self) -> None:
        self._database.store_sequences((self._folder / SEQUENCES).read_text(encoding="utf-8-sig"))

    def _keep_room(self) -> None:
        """Hold back the space to write counts.csv once more, with one more batch, should the disk fill up."""
        counts = spare_counts(self._folder, len(self.rows)) if self._on_spare else self._folder / COUNTS
        room = _BLOCK_BYTES if self._state.analysis.record_s else _BATCH_BYTES
        needed = room + (counts.stat().st_size if counts.exists() else 0)
        with suppress(PermissionError), self._reserve.open("ab") as reserve:
            # Random bytes take their room on a compressing file system too.
            reserve.write(os.urandom(max(needed - reserve.tell(), 0)))
