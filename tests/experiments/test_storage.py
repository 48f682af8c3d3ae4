"""The run's bookkeeping, on coin tosses and with an analysis that asks for one more round."""

import errno
import json
import random
import signal
import sqlite3
from collections import Counter

import pytest
import xarray as xr
from qcodes.dataset import connect, load_by_guid

from ccqns_experiments.acquisition import loop
from ccqns_experiments.acquisition.meter import Meter, batch_circuits
from ccqns_experiments.storage import journal as journal_module
from ccqns_experiments.storage.database import Database
from ccqns_experiments.storage.folder import run_to_continue, writing_to
from ccqns_experiments.storage.run import record_run
from ccqns_experiments.storage.settings import OptionsTable, RunState
from ccqns_lab import Count, InputError, Pulse, PulseSequence, Result, read_measurements
from ccqns_lab.control.requests import Request

COLUMNS = ["sequence", "prepare", "measure", "shots", "ones"]


def echo(name):
    return PulseSequence(name, 1e-6 / 3, 2, (Pulse(50e-9, 3.14159, 20e-9), Pulse(217e-9, 3.14159, 20e-9)))


@pytest.fixture(autouse=True)
def scripted_analysis(monkeypatch):
    def analyze(sequences, rows, options, record):
        if len(sequences) - 2 >= options.budget:
            return Result(target="psd", status="budget_spent")
        shots = 100 + sum(row.ones for row in rows) % 50
        return Result(
            target="psd", status="needs_more", requests=(Request(echo(f"next{len(sequences)}_1"), shots),)
        )

    monkeypatch.setattr(loop, "analyze_rows", analyze)
    monkeypatch.setattr(Meter, "_placed", lambda _, batch: batch_circuits(batch))


@pytest.fixture
def run(coin_backend):
    def go(folder, *, resume=False, backend=None, seed=5, budget=1):
        with writing_to(folder):
            state = RunState(setup={"seed": seed, "passes": 4}, analysis=OptionsTable(budget=budget))
            state = state.continuing(run_to_continue(folder, resume=resume))
            first = [Request(echo("a"), 1001), Request(echo("=b; é"), 400)]
            return record_run(folder, state, lambda: first, Meter(backend or coin_backend(), seed))[0]

    return go


def datasets(folder):
    connection = connect(folder / "runs.db")
    return [
        load_by_guid(guid, connection)
        for (guid,) in connection.execute("SELECT guid FROM runs ORDER BY run_id").fetchall()
    ]


def database_rows(folder):
    tables = (each.to_pandas_dataframe()[COLUMNS] for each in datasets(folder))
    return [Count(*row) for table in tables for row in table.itertuples(index=False)]


def file_rows(folder):
    return list(read_measurements(folder / "counts.csv").rows)


def totals(rows):
    shots = Counter()
    for row in rows:
        shots[row.sequence, row.prepare, row.measure] += row.shots
    return shots


def fail_on_call(monkeypatch, owner, name, calls, error):
    """Make these calls of a function, counted from 0, raise."""
    real, count = getattr(owner, name), iter(range(10**6))

    def failing(*args, **kwargs):
        if next(count) in calls:
            raise error
        return real(*args, **kwargs)

    monkeypatch.setattr(owner, name, failing)


def test_the_database_mirrors_the_counts_with_their_context(run, tmp_path):
    journal = run(tmp_path)
    assert database_rows(tmp_path) == file_rows(tmp_path) == journal.rows
    (dataset,) = datasets(tmp_path)
    assert dataset.completed
    assert dataset.metadata["sequences"] == (tmp_path / "sequences.csv").read_text(encoding="utf-8")
    assert "qiskit" in json.loads(dataset.metadata["versions"])
    assert dataset.snapshot == {"station": {"backend": "coin"}}


def test_a_partial_run_exports_to_netcdf(run, coin_backend, tmp_path, monkeypatch):
    fail_on_call(monkeypatch, coin_backend, "run", {3}, TimeoutError())
    with pytest.raises(TimeoutError):
        run(tmp_path)
    (dataset,) = datasets(tmp_path)
    assert not dataset.completed
    dataset.export("netcdf", path=tmp_path / "export")
    with xr.open_dataset(next((tmp_path / "export").glob("*.nc")), engine="h5netcdf") as exported:
        rows = file_rows(tmp_path)
        assert list(exported["sequence"].values) == [row.sequence for row in rows]
        assert exported["expectation"].values == pytest.approx([1 - 2 * row.ones / row.shots for row in rows])


def test_a_run_broken_at_20_random_moments_gives_the_same_counts(run, coin_backend, tmp_path):
    run(tmp_path / "whole", budget=12)
    rng, folder = random.Random(0), tmp_path / "broken"
    places = [
        (coin_backend, "run"),
        (journal_module, "append_counts"),
        (journal_module, "write_settings"),
        (Database, "catch_up"),
    ]
    for _ in range(20):
        owner, name = rng.choice(places)
        moment = rng.randrange(2 if name == "write_settings" else 3)
        with pytest.MonkeyPatch.context() as patch:
            fail_on_call(patch, owner, name, {moment}, KeyboardInterrupt())
            with pytest.raises(KeyboardInterrupt):
                run(folder, resume=True, budget=12)
    run(folder, resume=True, budget=12)
    for name in ("counts.csv", "sequences.csv"):
        assert (folder / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    assert database_rows(folder) == file_rows(folder)
    assert len(datasets(folder)) == 1


def test_the_batch_that_meets_a_full_disk_is_kept(run, coin_backend, tmp_path, monkeypatch):
    append, backend = journal_module.append_counts, coin_backend()

    def append_unless_full(path, rows):
        if len(backend.jobs) == 3 and (tmp_path / ".reserve").exists():
            assert (tmp_path / ".reserve").stat().st_size > path.stat().st_size + 100 * len(rows)
            raise OSError(errno.ENOSPC, "No space left on device")
        append(path, rows)

    monkeypatch.setattr(journal_module, "append_counts", append_unless_full)
    with pytest.raises(OSError, match="No space"):
        run(tmp_path, backend=backend)
    assert len(file_rows(tmp_path)) == sum(map(len, backend.jobs))
    monkeypatch.setattr(journal_module, "append_counts", append)
    run(tmp_path, resume=True)
    assert database_rows(tmp_path) == file_rows(tmp_path) == run(tmp_path / "whole").rows


def test_ctrl_c_waits_until_a_measured_batch_is_stored(run, coin_backend, tmp_path, monkeypatch):
    append, backend = journal_module.append_counts, coin_backend()

    def interrupted_append(path, rows):
        signal.raise_signal(signal.SIGINT)
        append(path, rows)

    monkeypatch.setattr(journal_module, "append_counts", interrupted_append)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path, backend=backend)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(database_rows(tmp_path)) == len(file_rows(tmp_path)) == len(backend.jobs[0])


def test_the_shots_of_a_broken_job_are_kept_and_only_the_rest_is_measured(run, coin_backend, tmp_path):
    class Breaking(coin_backend):
        def run(self, circuits, **options):
            if len(self.jobs) < 4:
                return super().run(circuits, **options)
            keys = [[each.metadata[key] for key in COLUMNS[:3]] for each in circuits[:2]]
            self.unfinished = [Count(*keys[0], options["shots"], 3), Count(*keys[1], 7, 3)]
            raise TimeoutError

    with pytest.raises(TimeoutError):
        run(tmp_path / "broken", backend=Breaking(), budget=0)
    assert file_rows(tmp_path / "broken")[-1].shots == 7
    resumed = run(tmp_path / "broken", resume=True, budget=0)
    assert totals(resumed.rows) == totals(run(tmp_path / "whole", budget=0).rows)


def test_a_finished_run_measures_more_only_if_its_budget_grows(run, coin_backend, tmp_path):
    first, backend = run(tmp_path).rows, coin_backend()
    assert run(tmp_path, resume=True, backend=backend).rows == first
    assert not backend.jobs
    longer = run(tmp_path, resume=True, budget=2).rows
    assert database_rows(tmp_path) == longer == run(tmp_path / "whole", budget=2).rows


def test_a_lost_database_is_rebuilt_also_under_an_awkward_path(run, tmp_path):
    folder = tmp_path / "qubit #3 at 100%25"
    rows = run(folder).rows
    (folder / "runs.db").unlink()
    run(folder, resume=True)
    assert database_rows(folder.rename(tmp_path / "plain")) == rows


def test_someone_who_reads_the_database_does_not_block_the_run(run, coin_backend, tmp_path):
    readers = []

    class Watched(coin_backend):
        def run(self, circuits, **options):
            if len(self.jobs) == 2:
                readers.append(sqlite3.connect(tmp_path / "runs.db"))
                readers[0].execute("BEGIN").execute("SELECT * FROM runs").fetchall()
            return super().run(circuits, **options)

    assert run(tmp_path, backend=Watched()).rows == database_rows(tmp_path)
    readers[0].close()


def test_a_damaged_database_is_named(run, tmp_path):
    run(tmp_path)
    (tmp_path / "runs.db").write_bytes(b"rubbish" * 999)
    with pytest.raises(OSError, match=r"delete it.*runs\.db"):
        run(tmp_path, resume=True)


def test_a_run_is_neither_overwritten_nor_resumed_as_another(run, tmp_path):
    run(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match="already holds one"):
        run(tmp_path)
    with pytest.raises(InputError, match="seed changed from 5 to 6"):
        run(tmp_path, resume=True, seed=6)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("resume", [False, True])
def test_a_labs_own_counts_are_not_taken_for_a_run(run, tmp_path, resume):
    (tmp_path / "counts.csv").write_text("mine")
    with pytest.raises(InputError, match=r"holds counts\.csv"):
        run(tmp_path, resume=resume)
    assert (tmp_path / "counts.csv").read_text() == "mine"


def test_a_folder_has_one_writer(run, tmp_path):
    with writing_to(tmp_path), pytest.raises(InputError, match="one writer"):
        run(tmp_path)
