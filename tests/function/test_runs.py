"""Whole runs through a function: its faults, its cap, its timed shots and its pairs."""

import json
import sys
import time
import types
import warnings
from pathlib import Path

import numpy as np
import pytest

from ccqns_drivers import FunctionBackend, FunctionError
from ccqns_experiments.acquisition import loop
from ccqns_experiments.acquisition.journal import Journal
from ccqns_experiments.acquisition.meter import Meter
from ccqns_experiments.cli import main
from ccqns_lab import Result, read_measurements

PROTOCOL = """
shots = 1000
passes = 2
holdout = false
[[sequences]]
kind = "family"
family = "echo"
cycle_ns = [4000, 8000]
"""
RUN = "run echoes.toml --function lab:play --rep-delay-us 100 --out run"
UNTESTED = f"{RUN} --run-option self_test_seconds=0 --run-option timeout=0.5"


@pytest.fixture
def ccqns(tmp_path, monkeypatch, capsys):
    """Runs a command with this function in the module `lab`. The analysis asks for nothing more."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(loop, "analyze_rows", lambda *_: Result(target="psd", status="converged"))
    monkeypatch.setattr("ccqns_experiments.storage.results.write_report", lambda *_, **__: None)
    Path("echoes.toml").write_text(PROTOCOL)

    def call(line, play=None):
        monkeypatch.setitem(sys.modules, "lab", types.SimpleNamespace(play=play, __spec__=None))
        return main(line.split()), *capsys.readouterr()

    return call


def stored_shots(folder="run"):
    return sum(row.shots for row in read_measurements(f"{folder}/counts.csv").rows)


def interrupted(_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("fault", "cause", "kept"),
    [
        (lambda _: 1 / 0, "raised ZeroDivisionError in line", 0),
        (lambda _: time.sleep(5), "but hung in line", 0),
        (lambda outcomes: outcomes[:123], "must return 500 shots, but returned 123", 123),
        (lambda _: "done", "but returned the str 'done'", 0),
        (interrupted, "KeyboardInterrupt", 0),
    ],
)
def test_a_function_that_fails_loses_no_shot_and_the_run_goes_on(ccqns, qubit_class, fault, cause, kept):
    qubit, whole = qubit_class(), qubit_class()

    def play(program, shots):
        outcomes = qubit.play(program, shots)
        return fault(outcomes) if len(qubit.played) == 9 else outcomes

    code, _, err = ccqns(UNTESTED, play)
    assert (code, cause in err, "--function lab:play --out run --resume" in err) == (1, True, True)
    assert stored_shots() == 8 * 500 + kept
    assert ccqns("run echoes.toml --function lab:play --out run --resume", play)[0] == 0
    assert ccqns(f"{UNTESTED}2".replace("out run", "out whole"), whole.play)[0] == 0
    assert stored_shots() == stored_shots("whole") == sum(shots for shots, _ in whole.played)
    spent = json.loads(Path("run/summary.json").read_text())["estimates"]["qubit_seconds"]
    assert spent == pytest.approx(qubit.seconds(100e-6), rel=0.01)


def test_a_reversed_readout_stops_the_run_before_its_first_round(ccqns, qubit_class):
    code, out, err = ccqns(RUN, qubit_class(bright=(0.9, 0.1)).play)
    assert (code, "readout is reversed" in err, "Qubit time: about" in out) == (1, True, True)
    assert not Path("run/counts.csv").exists()
    code, out, _ = ccqns(f"{RUN} --resume", qubit_class().play)
    assert (code, "self-test passed: readout, areas, phase, timing, handedness" in out) == (0, True)
    assert ccqns("self-test --function lab:play", qubit_class(gain=2).play)[0] == 1


def test_a_drive_that_may_be_dead_is_warned_of(ccqns, qubit_class):
    assert "or the drive does not reach the qubit" in ccqns(RUN, qubit_class(gain=0).play)[2]


def test_a_dry_run_calls_nothing_and_a_cap_holds_across_resumes(ccqns, qubit_class):
    qubit = qubit_class()
    assert ccqns(f"{RUN} --dry-run", qubit.play)[0] == 0
    assert (qubit.played, Path("run").exists()) == ([], False)

    def play(program, shots):
        outcomes = qubit.play(program, shots)
        return None if len(qubit.played) in (5, 70, 130) else outcomes

    codes = [ccqns(f"{RUN} --resume {'--max-seconds 2' * (not attempt)}", play)[0] for attempt in range(5)]
    assert codes == [1, 1, 1, 0, 0]
    assert 1.5 < qubit.seconds(100e-6) <= 2


def test_a_round_is_fitted_to_the_cap_once_the_wait_between_shots_is_known(ccqns, qubit_class, monkeypatch):
    qubit = qubit_class()
    clock = types.SimpleNamespace(perf_counter=lambda: qubit.seconds(1e-3))
    monkeypatch.setattr("ccqns_drivers.function.self_test.time", clock)
    code, out, _ = ccqns("run echoes.toml --function lab:play --max-seconds 10 --out run", qubit.play)
    assert (code, "1,000 shots a setting became" in out) == (0, True)
    assert 7 < qubit.seconds(1e-3) <= 10


def test_only_the_flag_imports_a_module(ccqns, qubit_class):
    assert ccqns(UNTESTED, qubit_class().play)[0] == 0
    code, _, err = ccqns("run echoes.toml --out run --resume")
    assert (code, "must be given --function again" in err) == (2, True)
    Path("broken_lab.py").write_text("import no_such_driver\n")
    for name, cause in [
        ("broken_lab:play", "ModuleNotFoundError in line 1"),
        ("lab:plya", "Did you mean 'play'"),
        ("lab", "MODULE:NAME"),
        ("lab:play", "must be callable"),
        ("lab:play --run-option timout=3", "timout"),
    ]:
        code, _, err = ccqns(f"run auto --function {name}", qubit_class().play if "option" in name else None)
        assert (code, cause in err) == (2, True), err


def test_the_functions_own_warnings_are_shown(ccqns, qubit_class):
    def play(program, shots):
        warnings.warn("The amplifier is hot.", stacklevel=1)
        return 0

    assert "The amplifier is hot." in ccqns(UNTESTED, play)[2]


def test_several_qubits_are_each_tested_and_get_their_own_counts(ccqns, qubit_class, monkeypatch):
    monkeypatch.setattr("ccqns_experiments.cli.run.write_comparison", lambda *_: None)
    chip = {1: qubit_class(bright=(0.0, 0.6)), 3: qubit_class(bright=(0.3, 1.0))}

    def play(program, shots):
        return np.column_stack([chip[part.qubit].play(part, shots) for part in program.parts])

    assert ccqns(f"{RUN} --qubits 1,3", play)[0] == 0
    for number, qubit in chip.items():
        read = read_measurements(f"run/qubit{number}/counts.csv").grid("reference").mean[4:, 2]
        assert (1 - read) / 2 == pytest.approx(qubit.bright, abs=0.05)
    swapped = ccqns(f"{RUN}2 --qubits 1,3", lambda program, shots: play(program, shots)[:, ::-1])
    assert "Qubit 3: The readings do not depend on the pulses" in swapped[2]


def test_timed_shots_come_by_the_stacks_clock_or_by_calls(qubit_class):
    qubit, periods = qubit_class(t1=1, t2=1, bright=(0, 1), detunings=(2.5e5,)), []

    def batch(programs, shots, period=None):
        periods.append(period)
        return [qubit.play(program, shots) for program in programs]

    def failing(program, shots):
        return qubit.play(program, shots) if len(qubit.played) < 10 else None

    journal = Journal()
    assert not FunctionBackend(qubit.play).keeps_time
    with pytest.raises(FunctionError):
        Meter(FunctionBackend(failing, single_shots=True), 0).measure_timed(1e-6, 40, 0.02, journal)
    Meter(FunctionBackend(batch), 0).measure_timed(1e-6, 400, 0.02, journal)
    by_calls, by_clock = journal.blocks
    assert (len(by_calls), len(by_clock), periods) == (10, 400, [0.02])
    assert by_calls.times[-1] - by_calls.times[0] > 0.1
    assert by_clock.times[0] > by_calls.times[-1]
    assert np.diff(by_clock.times) == pytest.approx(0.02, abs=1e-6)
    for block in journal.blocks:
        # A qubit 250 kHz above the drive has turned by −π/2.
        certain = np.abs(np.sin(block.phases)) > 0.5
        assert 1 - 2 * block.outcomes[certain] == pytest.approx(np.cos(-np.pi / 2 - block.phases[certain]))
