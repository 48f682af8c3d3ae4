"""What commit c4d6da2 offered and stored still works. See data/release_1/README.md."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pytest
from qiskit_experiments.framework import ExperimentDecoder

import ccqns_experiments
from ccqns_drivers import StationBackend
from ccqns_experiments import PsdExperiment, run_adaptive
from ccqns_experiments.cli import main
from ccqns_lab import paper_sequences, read_measurements, read_model
from ccqns_sim import SimulatedBackend, load_device

RELEASE = Path(__file__).parents[1] / "data" / "release_1"
LINE_HZ = 2.6e6


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("folder", ["finished", "decay"])
def test_a_stored_model_gives_its_stored_spectrum_and_errors(folder):
    with (RELEASE / folder / "spectrum.csv").open(encoding="utf-8") as stream:
        rows = [row for row in csv.DictReader(stream) if row["estimator"] == "continuous"]
    hertz, value, stderr = np.array([[row[key] for key in ("f1_hz", "value", "stderr")] for row in rows]).T
    real, model = np.array([row["quantity"] == "re_s_plus" for row in rows]), read_model(RELEASE / folder)
    omega = math.tau * hertz.astype(float)
    for stored, read in ((value, model.spectrum(omega)), (stderr, model.spectrum_stderr(omega))):
        assert read.real[real] == pytest.approx(stored.astype(float)[real], rel=1e-9)
        # The dispersive part is a numerical transform, good to about 1%.
        assert read.imag[~real] == pytest.approx(stored.astype(float)[~real], rel=0.01, abs=10)


def test_a_finished_run_is_analysed_again_and_resumes_to_the_same_line(stored):
    (before,), counts = summary("finished")["lines"], Path("finished/counts.csv").read_bytes()
    assert main(["analyze", "finished", "--out", "again"]) == 0
    assert main(["run", "protocol.toml", "--device", "device.toml", "--out", "finished", "--resume"]) == 0
    assert Path("finished/counts.csv").read_bytes() == counts
    for folder in ("again", "finished"):
        (after,) = summary(folder)["lines"]
        for key in ("center_hz", "fwhm_hz", "height_per_s"):
            assert after[key] == pytest.approx(before[key], abs=before[f"{key}_stderr"])


def test_a_decay_folder_is_analysed_again_and_predicts(stored):
    before, points = read_model("decay").t2(), Path("decay/decay.csv").read_bytes()
    assert main(["predict", "decay", "--sequences", "finished/sequences.csv", "--out", "predicted.csv"]) == 0
    assert main(["analyze", "decay"]) == 0
    assert Path("decay/decay.csv").read_bytes() == points
    assert read_model("decay").t2().value == pytest.approx(before.value, abs=2 * before.stderr)


@pytest.mark.parametrize(
    ("folder", "command"),
    [("stopped", "protocol.toml --device device.toml"), ("stopped_station", "gaussian-line")],
)
def test_a_stopped_run_resumes_and_keeps_its_shots(stored, folder, command):
    before = read_measurements(f"{folder}/counts.csv").rows
    assert main(["run", *command.split(), "--out", folder, "--resume"]) == 0
    after = read_measurements(f"{folder}/counts.csv")
    assert after.rows[: len(before)] == before
    rounds = json.loads(Path(folder, "settings.json").read_text(encoding="utf-8"))["run"]["rounds"]
    for name, shots in (item for planned in rounds for item in planned.items()):
        assert set(after.grid(name).shots.ravel()) <= {0, shots}
    assert len(after.rows) > len(before)


def test_a_stopped_adaptive_experiment_resumes(stored):
    before = read_measurements("stopped_adaptive/counts.csv").rows
    backend = SimulatedBackend(load_device("device.toml"), seed=5)
    run_adaptive(
        PsdExperiment([0], paper_sequences()), backend, shots=4000, out="stopped_adaptive", resume=True
    )
    assert read_measurements("stopped_adaptive/counts.csv").rows[: len(before)] == before
    assert summary("stopped_adaptive")["lines"][0]["center_hz"] == pytest.approx(LINE_HZ, rel=0.01)


def test_encoded_experiments_decode_and_run():
    decoded = json.loads((RELEASE / "encoded.json").read_text(encoding="utf-8"), cls=ExperimentDecoder)
    for target in ("Psd", "Quantum", "Bispectrum"):
        for name in (f"{target}Experiment", f"{target}Analysis"):
            assert type(decoded[name]) is getattr(ccqns_experiments, name)
    assert decoded["PsdAnalysis"].choices().limits.min_width == 20e-9
    assert decoded["config"].experiment().experiment_options.sequences == paper_sequences()
    assert decoded["spectra"]["re_s_plus"].attrs["units"] == "1/s"
    backend = SimulatedBackend(load_device(RELEASE / "device.toml"), seed=6)
    assert sum(backend.run(decoded["circuit"], shots=100).result().get_counts().values()) == 100
    experiment = decoded["PsdExperiment"]
    experiment.analysis.set_options(plot=False)
    result = experiment.analysis.result(experiment.run(backend, shots=5000))
    assert result.lines[0].center.value / math.tau == pytest.approx(LINE_HZ, rel=0.03)


@pytest.mark.parametrize("name", ["virtual", "rehearsal"])
def test_station_files_find_their_classes(stored, name, monkeypatch):
    if name == "rehearsal":
        monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
        pytest.importorskip("q1simulator")
    with StationBackend.from_file(f"stations/{name}.yaml") as backend:
        assert "pulse_train" in backend.target.operation_names
