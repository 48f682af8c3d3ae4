"""Stand-ins for what Windows and network shares do differently."""

import errno
import io
import os
import runpy
import signal
import sqlite3
import sys
from contextlib import closing, suppress
from pathlib import Path, PureWindowsPath

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ccqns_drivers.acquisition import outputs_guarded
from ccqns_experiments.acquisition import loop
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.cli.analyze import find_inputs
from ccqns_experiments.cli.display import say
from ccqns_experiments.cli.spelling import spelled_for
from ccqns_experiments.storage import database, folder
from ccqns_experiments.storage.interrupts import uninterrupted
from ccqns_experiments.storage.run import record_run
from ccqns_experiments.storage.settings import OptionsTable, RunState
from ccqns_lab import DoubtfulResult, InputError, PulseSequence, Result, read_measurements
from ccqns_lab.control.requests import Request
from ccqns_lab.io import system
from ccqns_lab.io.settings import read_toml
from ccqns_lab.io.writing import write_atomically
from ccqns_sim import Device, SimulatedBackend

pytestmark = pytest.mark.filterwarnings("error::ccqns_lab.DoubtfulResult")


@pytest.fixture(autouse=True)
def held(monkeypatch):
    """The names of files that another program has open. Neither they nor our own open files can go."""
    names = set()

    def is_open(path):
        for descriptor in Path("/proc/self/fd").glob("*"):
            with suppress(OSError):
                if descriptor.readlink() == Path(path).resolve() and Path(path).name != ".lock":
                    return True
        return Path(path).name in names and Path(path).exists()

    def guarded(change):
        def refusing(*paths, **options):
            if any(map(is_open, paths)):
                raise PermissionError(errno.EACCES, "Access is denied", str(paths[-1]))
            change(*paths, **options)

        return refusing

    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    monkeypatch.setattr(system, "_PAUSES", (0, 0))
    return names


@pytest.fixture
def run(monkeypatch):
    """A run of six batches, which calls `before` with the number of each."""
    monkeypatch.setattr(loop, "analyze_rows", lambda *_: Result(target="psd", status="converged"))

    def go(out, before=lambda number: None, *, resume=False):
        class Watched(SimulatedBackend):
            jobs = 0

            def run(self, circuits, **options):
                self.jobs += 1
                before(self.jobs)
                return super().run(circuits, **options)

        with folder.writing_to(out):
            state = RunState(setup={"seed": 1, "passes": 3}, analysis=OptionsTable())
            state = state.continuing(folder.run_to_continue(out, resume=resume))
            first = [Request(PulseSequence("free", 1e-6), 300)]
            return record_run(out, state, lambda: first, Meter(Watched(Device(t1_us=5), seed=1), 1))[0].rows

    return go


def stored(path):
    return list(read_measurements(path).rows)


def query(path, text):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute(text).fetchone()[0]


def rows_in_database(out):
    table = query(out / "runs.db", "SELECT result_table_name FROM runs")
    return query(out / "runs.db", f'SELECT COUNT(*) FROM "{table}"')


def test_a_file_that_is_held_for_a_moment_is_replaced(tmp_path, held, monkeypatch):
    write_atomically(path := tmp_path / "spectrum.csv", "old")
    held.add(path.name)
    with pytest.raises(PermissionError, match="If another program has the file open"):
        write_atomically(path, "new")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
    monkeypatch.setattr(system.time, "sleep", lambda _: held.clear())
    write_atomically(path, "new")
    assert path.read_text() == "new"


def test_batches_wait_elsewhere_while_the_counts_are_held(run, held, tmp_path):
    rows = run(tmp_path, lambda number: held.add("counts.csv") if number in (2, 3) else held.clear())
    assert stored(tmp_path / "counts.csv") == rows == run(tmp_path / "free")
    assert not folder.spares_in(tmp_path)


@pytest.mark.parametrize("last", [4, 7], ids=["broken off", "finished"])
def test_counts_that_are_held_to_the_end_lose_nothing(run, held, tmp_path, last):
    def before(number):
        held.add("counts.csv")
        if number == last:
            raise TimeoutError

    whole, out = run(tmp_path / "free"), tmp_path / "held"
    with (
        pytest.warns(DoubtfulResult, match=r"All counts are in counts\.\d+\.rows\.csv"),
        suppress(TimeoutError),
    ):
        run(out, before)
    inputs = find_inputs(out, [], [], [])
    folder.require_replaceable(out, inputs.sources)
    taken = stored(*inputs.sources["counts.csv"])
    assert taken == whole[: len(taken)]
    assert len(stored(out / "counts.csv")) < len(taken) == rows_in_database(out)
    held.clear()
    assert run(out, resume=True) == stored(out / "counts.csv") == whole
    assert not folder.spares_in(out)


def test_a_spare_that_outlives_its_use_does_not_count_twice(run, tmp_path):
    rows = run(tmp_path)
    folder.spare_counts(tmp_path, len(rows)).write_bytes((tmp_path / "counts.csv").read_bytes())
    assert run(tmp_path, resume=True) == rows


def test_a_run_on_a_share_needs_no_log_and_outlasts_a_reader(run, tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_PATIENCE_MS", 0)
    readers = []

    def before(number):
        if number == 2:
            readers.append(sqlite3.connect(tmp_path / "runs.db"))
            readers[0].execute("BEGIN").execute("SELECT * FROM runs").fetchall()
        elif number == 4:
            readers[0].close()

    with pytest.warns(DoubtfulResult, match="has locked the database"):
        rows = run(Path(f"/{tmp_path}"), before)
    assert query(tmp_path / "runs.db", "PRAGMA journal_mode") == "delete"
    assert rows_in_database(tmp_path) == len(rows) == len(stored(tmp_path / "counts.csv"))


def test_a_damaged_database_is_not_kept_open(run, tmp_path):
    run(tmp_path)
    query(tmp_path / "runs.db", "PRAGMA journal_mode=DELETE")
    with closing(sqlite3.connect(tmp_path / "runs.db")) as connection:
        connection.execute("DROP TABLE experiments")
        connection.execute("ALTER TABLE runs RENAME COLUMN result_table_name TO lost")
    with pytest.raises(OSError, match="delete it") as kept:
        run(tmp_path, resume=True)
    os.unlink(kept.value.filename)
    assert len(run(tmp_path, resume=True)) == rows_in_database(tmp_path)


def test_a_share_without_locks_or_flushing_still_takes_files(tmp_path, monkeypatch):
    def unsupported(*_, **__):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    monkeypatch.setattr(folder.FileLock, "acquire", unsupported)
    monkeypatch.setattr(os, "fsync", unsupported)
    with pytest.warns(DoubtfulResult, match="has no locks"), folder.writing_to(tmp_path):
        write_atomically(tmp_path / "a.csv", "text")
    assert (tmp_path / "a.csv").read_text() == "text"


def test_a_mounted_share_is_recognised(tmp_path, monkeypatch):
    mounts = (
        f"disk / ext4 rw\n//nas/lab {tmp_path}/my\\040lab cifs rw\ndisk {tmp_path}/my\\040lab/usb vfat rw"
    )
    (tmp_path / "mounts").write_text(mounts)
    monkeypatch.setattr(system, "_MOUNTS", tmp_path / "mounts")
    assert [system.is_on_share(tmp_path / each) for each in ("a", "my lab/a/b", "my lab/usb/a")] == [
        False,
        True,
        False,
    ]


@pytest.mark.parametrize(
    ("path", "location"),
    [
        (r"C:\data #1\runs.db", "///C:/data%20%231/runs.db"),
        (r"\\nas\lab\runs.db", "////nas/lab/runs.db"),
        (r"\\?\C:\runs.db", "///C:/runs.db"),
        (r"\\?\UNC\nas\lab\runs.db", "////nas/lab/runs.db"),
    ],
)
def test_windows_paths_as_sqlite_wants_them(path, location):
    assert system.sqlite_location(PureWindowsPath(path)) == location


def test_a_run_is_guarded_in_any_letter_case(tmp_path):
    for name in ("Counts.CSV", "runs.db"):
        (tmp_path / name).touch()
    with pytest.raises(InputError, match="must not be overwritten"):
        folder.require_not_run_data(tmp_path / "Counts.CSV")


def test_a_command_to_type_suits_cmd_and_powershell(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    words = ["ccqns", r"C:\runs\a", "D:\\my lab\\", r"\\nas\c$\a", "x[:,0]", 'a"&b', "$(b)", "%PATH%"]
    assert (
        system.command_line(words)
        == r'ccqns C:\runs\a "D:\my lab\\" "\\nas\c$\a" "x[:,0]" "a?&b" "?(b)" "?PATH%"'
    )


@pytest.mark.parametrize("path", [r"C:\Users\me.csv", r"data\new.csv"])
def test_backslashes_in_toml_are_explained(tmp_path, path):
    (tmp_path / "protocol.toml").write_text(f'path = "{path}"')
    with pytest.raises(InputError, match=r"line 1: .*in single quotes"):
        read_toml(tmp_path / "protocol.toml")


def test_ctrl_break_is_a_stop_signal(monkeypatch):
    class Controller:
        is_on, retries = True, staticmethod(lambda: 0)

        def outputs_off(self):
            self.is_on = False

    monkeypatch.delattr(signal, "SIGHUP")
    monkeypatch.setattr(signal, "SIGBREAK", signal.SIGWINCH, raising=False)
    controller, steps = Controller(), []

    def measure():
        with outputs_guarded(controller), uninterrupted():
            signal.raise_signal(signal.SIGBREAK)
            steps.append("stored")

    with pytest.raises(SystemExit):
        measure()
    assert (steps, controller.is_on) == (["stored"], False)


def test_a_spawned_process_does_not_run_the_command_again(monkeypatch):
    calls = []
    monkeypatch.setattr("ccqns_experiments.cli.main", lambda: calls.append(1))
    runpy.run_module("ccqns_experiments.__main__", run_name="__mp_main__")
    assert not calls


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("cp1252", "(-2.4 ± 6.5) × 10^-5 µs, 10^14, chi² of S^(+)"),
        ("ascii", "(-2.4 +/- 6.5) x 10^-5 us, 10^14, chi^2 of S^(+)"),
        ("utf-8", "(−2.4 ± 6.5) × 10⁻⁵ µs, 10¹⁴, χ² of S̃⁽⁺⁾"),
    ],
)
def test_a_pipe_in_a_code_page_keeps_signs_and_exponents(monkeypatch, encoding, shown):
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), encoding))
    say("(−2.4 ± 6.5) × 10⁻⁵ µs, 10¹⁴, χ² of S̃⁽⁺⁾")
    assert pipe.buffer.getvalue().decode(encoding).strip() == shown


@given(
    st.text("a1 −⁻¹²⁴χΩµ×̃é量子\\😀"), st.sampled_from(["ascii", "cp1252", "cp437", "cp1251", "cp932", "gbk"])
)
def test_any_text_can_be_printed_in_any_code_page(text, encoding):
    spelled = spelled_for(encoding, text)
    assert spelled.encode(encoding).decode(encoding) == spelled
