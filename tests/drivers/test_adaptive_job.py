"""The whole loop through the hardware path, with few shots. benchmarks/hardware.py runs it in full."""

from math import tau
from pathlib import Path

import pytest

from ccqns_drivers import StationBackend, qblox, virtual_station_file
from ccqns_experiments import PsdExperiment, run_adaptive
from ccqns_lab import paper_sequences
from ccqns_lab.io.settings import read_yaml

SHOTS = 2000
HARMONIC_HZ = 1 / 960e-9


@pytest.mark.parametrize(
    ("path", "simulated"),
    [(virtual_station_file(), "virtual"), (Path(qblox.__file__).with_name("rehearsal.yaml"), "cluster")],
    ids=["virtual", "qblox"],
)
def test_the_reference_line_is_found(write_station, path, simulated):
    if simulated == "cluster":
        pytest.importorskip("q1simulator")
    instruments = read_yaml(path)["instruments"]
    instruments[simulated]["init"]["qubit"]["options"]["shots"] = SHOTS
    experiment = PsdExperiment([0], paper_sequences())
    experiment.set_experiment_options(passes=1)
    experiment.set_run_options(seed_simulator=0)
    experiment.analysis.set_options(plot=False)
    with StationBackend.from_file(write_station(instruments, qubit={"reference_shots": SHOTS})) as backend:
        result = experiment.analysis.result(run_adaptive(experiment, backend, shots=SHOTS, holdout=False))
    [line] = result.lines
    assert result.status == "converged"
    assert line.center.value / tau == pytest.approx(3.5 * HARMONIC_HZ, abs=0.03 * HARMONIC_HZ)
    assert line.fwhm.value / tau == pytest.approx(187_500, rel=0.25)
    assert line.height.value * line.fwhm.value / tau == pytest.approx(111_385 * 187_500, rel=0.12)
