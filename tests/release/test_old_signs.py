"""Runs of format 1 open and resume under today's signs."""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit

from ccqns_experiments import PsdExperiment, run_adaptive
from ccqns_experiments.cli import main
from ccqns_experiments.storage.folder import read_settings
from ccqns_lab import Pulse, PulseSequence, read_measurements, read_sequences
from ccqns_lab.io.circuits import PULSE_TRAIN, PulseTrain, sequence_from_json
from ccqns_sim import Device, SimulatedBackend, simulate

RELEASE = Path(__file__).parents[1] / "data" / "release_1"
READOUT = {"read_1_given_0": 0.02, "read_0_given_1": 0.1}
ECHO = PulseSequence("echo", 4e-6, 1, (Pulse(1.98e-6, np.pi, 4e-8),))
TILTED = PulseSequence("tilted", 1e-6, 1, (Pulse(3e-7, 1.1, 4e-8, phase=0.7),))


class Station(SimulatedBackend):
    """A real qubit. While `old`, it gets what the old drivers played: each drive with its y part reversed."""

    def __init__(self, device, *, old, jobs=np.inf, name="ccqns_controller"):
        super().__init__(device, seed=1)
        self.name, self.old, self.jobs = name, old, jobs

    def run(self, circuits, **options):
        if (jobs := self.jobs) <= 0:
            raise TimeoutError
        self.jobs = jobs - 1
        return super().run(list(map(with_y_reversed, circuits)) if self.old else circuits, **options)


def with_y_reversed(circuit):
    played = QuantumCircuit(1, 1, metadata=circuit.metadata)
    for each in circuit.data:
        if each.name == "ry":
            played.ry(-each.params[0], 0)
        elif each.name == PULSE_TRAIN:
            train = sequence_from_json(each.params[0])
            pulses = tuple(replace(pulse, phase=np.pi - pulse.phase) for pulse in train.pulses)
            played.append(PulseTrain(replace(train, pulses=pulses, phi_r=-train.phi_r)), [0])
        else:
            played.append(each.operation, [0], [0] * len(each.clbits))
    return played


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("ccqns_experiments.storage.results.write_report", lambda *_, **__: None)


def run(backend, trains, folder, **more):
    experiment = PsdExperiment([0], trains)
    experiment.analysis.set_options(plot=False, budget=0)
    return run_adaptive(experiment, backend, shots=10**6, holdout=False, out=folder, **more)


def stop_in_format_1(backend, trains, folder):
    with pytest.raises(TimeoutError):
        run(backend, trains, folder)
    settings = json.loads((folder / "settings.json").read_text(encoding="utf-8"))
    del settings["run"]["old_signs"]
    (folder / "settings.json").write_text(json.dumps(settings | {"format": 1}), encoding="utf-8")


def test_a_real_qubits_run_resumes_and_every_row_is_of_the_true_qubit(tmp_path):
    device = Device(noise=[{"kind": "white", "level_per_s": 2e4}], detuning_hz=5e4, **READOUT)
    trains, folder = [PulseSequence("free", 2e-6), ECHO, TILTED], tmp_path / "run"
    stop_in_format_1(Station(device, old=True, jobs=5), trains, folder)
    counts, table = ((folder / name).read_bytes() for name in ("counts.csv", "sequences.csv"))
    assert main(["analyze", str(folder)]) == 0
    data = run(Station(device, old=False), trains, folder, resume=True)
    assert (folder / "counts.csv").read_bytes().startswith(counts)
    assert (folder / "sequences.csv").read_bytes() == table

    assert main(["analyze", str(folder), "--out", str(tmp_path / "copy")]) == 0
    rows, played = (
        read_measurements(tmp_path / "copy/counts.csv"),
        read_sequences(tmp_path / "copy/sequences.csv"),
    )
    assert [each["counts"]["1"] for each in data.data()] == [row.ones for row in rows.rows]
    true = simulate(played, device, shots=0, reference=True)

    def worst_miss(measured):
        cells = [
            (row, (["x+", "x-", "y+", "y-", "z+", "z-"].index(row.prepare), "xyz".index(row.measure)))
            for row in measured.rows
        ]
        return max(abs(1 - 2 * r.ones / r.shots - true.grid(r.sequence).mean[cell]) for r, cell in cells)

    # Five standard errors of a row of 500,000 shots.
    assert worst_miss(rows) < 0.007 < 0.1 < worst_miss(read_measurements(folder / "counts.csv"))
    assert {shots for name in rows.names for shots in rows.grid(name).shots.ravel()} == {0, 10**6}


def test_a_simulated_run_keeps_its_sign_of_the_detuning(tmp_path):
    free = [PulseSequence("free", 1e-6)]
    stop_in_format_1(
        Station(Device(detuning_hz=-1e5), old=False, jobs=2, name="ccqns_simulator"), free, tmp_path
    )
    run(SimulatedBackend(Device(detuning_hz=1e5), seed=1), free, tmp_path, resume=True)
    rows = read_measurements(tmp_path / "counts.csv").rows
    means = [
        1 - 2 * r.ones / r.shots for r in rows if (r.sequence, r.prepare, r.measure) == ("free", "x+", "y")
    ]
    assert means == pytest.approx([np.sin(2 * np.pi * 0.1)] * 2, abs=0.005)


@pytest.mark.parametrize(
    ("instrument", "mirrored"), [("VirtualInstrument", False), ("RehearsalCluster", False), ("Cluster", True)]
)
def test_the_snapshot_or_else_the_station_file_tells_a_real_qubit(tmp_path, instrument, mirrored):
    folder, station = shutil.copytree(RELEASE / "stopped_station", tmp_path / "a #run"), tmp_path / "lab.yaml"
    settings = (folder / "settings.json").read_text(encoding="utf-8")
    (folder / "settings.json").write_text(settings.replace('"virtual"', json.dumps(str(station))), "utf-8")
    with closing(sqlite3.connect(folder / "runs.db")) as connection, connection:
        connection.execute(
            "UPDATE runs SET snapshot = replace(snapshot, 'VirtualInstrument', ?)", [instrument]
        )
    signs = read_settings(folder).run.old_signs
    assert (signs.rows, signs.mirrored) == (154, mirrored)
    (folder / "runs.db").unlink()
    station.write_text(f"instruments: {{box: {{type: package.{instrument}}}}}")
    assert read_settings(folder).run.old_signs == signs


def test_a_detuned_virtual_instrument_is_not_resumed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(RELEASE / "stopped_station", tmp_path / "run").parent)
    Path("qubit.toml").write_text("detuning_hz = 1e4")
    station = (RELEASE / "stations/virtual.yaml").read_text(encoding="utf-8")
    Path("lab.yaml").write_text(station.replace("device: gaussian-line", "device: qubit.toml"), "utf-8")
    settings = Path("run/settings.json").read_text(encoding="utf-8")
    Path("run/settings.json").write_text(
        settings.replace('"virtual"', json.dumps(str(Path("lab.yaml").resolve())))
    )
    assert main(["run", "gaussian-line", "--out", "run", "--resume"]) == 2
    assert "one sign of detuning_hz" in capsys.readouterr().err
