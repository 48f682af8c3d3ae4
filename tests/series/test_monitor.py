import json
import math
import time
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

from ccqns_drivers import FunctionBackend
from ccqns_experiments import MonitorExperiment
from ccqns_lab import DriveLimits, InputError
from ccqns_lab.design.tracking import Reading, Tracker
from ccqns_lab.targets.history import History
from ccqns_sim import Device, SimulatedBackend

pytestmark = pytest.mark.usefixtures("no_plots")


def followed(points, qubit, seed, **options):
    """`qubit` gives each point's T1, detuning and readout error. Its coherence lasts 30 µs."""
    options = {"t1": True, "frequency": False, "bands": (), "shots": None} | options
    history, rng, values, events = (
        History(Tracker(DriveLimits(), **options)),
        np.random.default_rng(seed),
        [],
        [],
    )
    for point in range(points):
        (t1, detuning, error), shots, readings = qubit(point), history.tracker.shots, []
        for sequence, settings in history.tracker.plan(250e-6):
            name, wait = (sequence.name, sequence.duration) if sequence else ("reference", 0.0)
            vector = np.exp(-wait / 30e-6 - 2j * np.pi * detuning * wait)
            ones = {
                "z+z": 0,
                "z-z": math.exp(-wait / t1),
                "x+x": (1 - vector.real) / 2,
                "x+y": (1 - vector.imag) / 2,
            }
            for setting in settings:
                count = rng.binomial(shots, error + (1 - 2 * error) * ones["".join(setting)])
                readings.append(Reading(name, setting, shots, count, wait))
        own, new = history.add(point, readings)
        values, events = [*values, own], events + new
    return values, events


@pytest.mark.parametrize(("t1", "error"), [(2e-6, 0.02), (60e-6, 0.02), (3e-3, 0.02), (60e-6, 0.35)])
def test_t1_is_found_from_afar_with_honest_errors(t1, error):
    values, events = followed(300, lambda _: (t1, 0, error), 1)
    scores = np.array([(own["t1_s"].value - t1) / own["t1_s"].stderr for own in values if own])
    assert len(scores) > 270
    assert abs(scores.mean()) < 0.5
    assert scores.std() == pytest.approx(1, abs=0.2)
    assert not events


def test_a_jump_of_the_readout_is_none_of_t1():
    assert not followed(200, lambda point: (60e-6, 0, 0.02 if point < 100 else 0.12), 2)[1]


@pytest.mark.parametrize("jump", [8e3, 70e3, 3e5, 1.3e6, -3e6])
def test_a_jump_of_the_frequency_by_many_turns_is_followed(jump):
    values, events = followed(
        120, lambda point: (1, 4e5 + jump * (point >= 60), 0.02), 3, t1=False, frequency=True
    )
    (event,) = events
    assert abs(event.after.value - 4e5 - jump) < 3 * event.after.stderr
    assert event.at == pytest.approx(60, abs=3)
    for point, own in enumerate(values):
        assert not own or own["detuning_hz"].value == pytest.approx(4e5 + jump * (point >= 60), abs=5e3)


def test_a_defect_that_jumps_onto_the_qubit_is_told_to_the_callback_and_the_log(tmp_path, caplog):
    defect = {
        "center_hz": 5.1e9,
        "coupling_hz": 36.4e3,
        "linewidth_hz": 2e6,
        "jump_hz": -1e8,
        "jump_times_s": [5],
    }
    device = Device(t1_us=60, qubit_hz=5e9, defects=[defect], drift={"shot_period_us": 300, "hold_s": 5})
    told = []

    def failing(event):
        told.append(event)
        raise RuntimeError("no pager")

    experiment = MonitorExperiment([0], 10 / 3600, frequency=False)
    assert experiment.follow(SimulatedBackend(device, seed=1), out=tmp_path, on_event=failing).events == told
    (event,) = told
    assert event.at == pytest.approx(5, abs=0.7)
    assert (event.before.value, event.after.value) == pytest.approx((60e-6, 30e-6), rel=0.08)
    assert "T1 jumps" in caplog.text
    assert len(pd.read_csv(tmp_path / "events.csv")) == 1


@pytest.mark.parametrize("gates", [None, {"duration_ns": 32, "dt_ns": 4}])
def test_the_detuning_and_a_band_are_the_simulated_ones(gates, tmp_path):
    device = Device(t1_us=10, detuning_hz=-3e5, gates=gates)
    experiment = MonitorExperiment([0], 20 / 3600, bands_hz=[5e5])
    estimates = experiment.follow(SimulatedBackend(device, seed=2), out=tmp_path).estimates
    assert estimates["detuning_hz"].value == pytest.approx(-3e5, rel=0.01)
    # Relaxation alone would read 25,000 /s.
    assert estimates["re_s_plus_at_500000hz_per_s"].value == pytest.approx(0, abs=3000)


def test_a_resumed_monitor_gives_what_an_unbroken_one_does(ccqns):
    Path("qubit.toml").write_text("t1_us = 40")
    begin = "monitor", "--device", "qubit.toml", "--no-frequency", "--seed", 1
    assert ccqns(*begin, "--hours", 0.001, "--out", "whole").exit_code == 0
    assert ccqns(*begin, "--hours", 0.001, "--out", "parts", "--max-seconds", 2).exit_code == 0
    summary = json.loads(Path("parts/summary.json").read_text())
    assert summary["status"] == "budget_spent"
    assert 1.4 < summary["estimates"]["qubit_seconds"] <= 2
    with Path("parts/counts.csv").open("a") as stream:
        stream.write("9,auto0_3")
    assert "already holds one" in ccqns(*begin, "--hours", 0.001, "--out", "parts").output
    again = "monitor", "--hours", 0.001, "--out", "parts", "--resume", "--max-seconds", 100
    assert "shots changed" in ccqns(*again, "--shots", 100).output
    assert ccqns(*again).exit_code == 0
    pd.testing.assert_frame_equal(pd.read_csv("parts/series.csv"), pd.read_csv("whole/series.csv"))


def test_a_dead_readout_is_named_and_its_shots_are_kept(tmp_path):
    backend = SimulatedBackend(Device(read_1_given_0=0.5, read_0_given_1=0.5), seed=3)
    with pytest.raises(InputError, match="no contrast"):
        MonitorExperiment([0], 1).follow(backend, out=tmp_path)
    assert len(pd.read_csv(tmp_path / "counts.csv")) == 18


def test_run_gives_analysis_results():
    data = MonitorExperiment([0], 0.001, frequency=False).run(SimulatedBackend(Device(t1_us=50), seed=4))
    assert data.analysis_results("t1_s", dataframe=True).value.iloc[0].n == pytest.approx(50e-6, rel=0.06)


def test_a_function_s_shots_are_stored_before_it_is_called_again(tmp_path):
    rng, stored, began = np.random.default_rng(5), [], []

    def play(program, shots):
        stored.append(len((tmp_path / "counts.csv").read_text().splitlines()) - 1)
        began.append(time.monotonic())
        return int(
            rng.binomial(shots, 0.02 + 0.95 * bool(program.pulses) * math.exp(-program.duration / 50e-6))
        )

    with FunctionBackend(play) as backend:
        backend.configure(self_test_seconds=0, rep_delay=1e-6)
        result = MonitorExperiment([0], 1 / 3600, frequency=False, interval_s=0.25).follow(
            backend, out=tmp_path
        )
    assert stored == list(range(len(stored)))
    assert began[-1] - began[0] > 0.2
    assert result.estimates["t1_s"].value == pytest.approx(50e-6, rel=0.25)


def test_a_job_that_outlives_the_process_is_fetched_and_not_paid_for_again(tmp_path):
    jobs = {}

    class Queued(SimulatedBackend):
        service = SimpleNamespace(job=jobs.__getitem__)

    backend = Queued(Device(t1_us=50, gates={"duration_ns": 32, "dt_ns": 4}), seed=6)

    def submit(pubs):
        job = backend.sampler().run(pubs)
        jobs[job.job_id()] = job
        return SimpleNamespace(
            job_id=job.job_id, status=job.status, result=Mock(side_effect=KeyboardInterrupt)
        )

    experiment = MonitorExperiment([0], 1e-6)
    with pytest.raises(KeyboardInterrupt):
        experiment.follow(backend, out=tmp_path, sampler=SimpleNamespace(run=submit))
    assert pd.read_csv(tmp_path / "counts.csv").empty
    for _ in range(2):
        experiment.follow(backend, out=tmp_path, resume=True, sampler=SimpleNamespace(run=submit))
        assert (len(jobs), pd.read_csv(tmp_path / "counts.csv").shots.tolist()) == (1, [500] * 3)
