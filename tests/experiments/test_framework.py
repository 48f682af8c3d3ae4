"""The qiskit-experiments classes on simulated qubits whose noise is solved without sampling."""

import json
from math import tau

import numpy as np
import pytest
import xarray as xr
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder, ParallelExperiment

from ccqns_experiments import BispectrumExperiment, PsdExperiment, QuantumExperiment, run_adaptive
from ccqns_experiments.framework.dataset import spectra_dataset
from ccqns_lab import DriveLimits, InputError, Result, paper_sequences, read_measurements
from ccqns_lab.core.records import Spectrum
from ccqns_sim import Device, SimulatedBackend, bundled_device

CUTOFF_HZ = 2e6
HARMONICS = tau / 960e-9 * np.arange(8)


def device(level, **keys):
    return Device(noise=[{"kind": "lorentzian", "level_per_s": level, "cutoff_hz": CUTOFF_HZ}], **keys)


def spectrum_error(spectra, level):
    found = spectra["re_s_plus"].sel(estimator="continuous").dropna("omega").interp(omega=HARMONICS)
    true = level / (1 + (HARMONICS / tau / CUTOFF_HZ) ** 2)
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def quiet(experiment):
    experiment.analysis.set_options(plot=False)
    return experiment


def round_trip(value):
    return json.loads(json.dumps(value, cls=ExperimentEncoder), cls=ExperimentDecoder)


@pytest.fixture(scope="module")
def measured():
    backend = SimulatedBackend(device(1e5, detuning_hz=5e3), seed=1)
    experiment = PsdExperiment([0], paper_sequences(), backend)
    return experiment, experiment.run(shots=20_000).block_for_results()


def test_a_run_gives_spectra_figures_and_numbers_with_units(measured):
    experiment, data = measured
    assert not data.errors()
    assert spectrum_error(data.artifacts("spectra").data, 1e5) < 0.03
    detuning = data.analysis_results("detuning_hz", dataframe=True).iloc[0]
    assert (detuning["unit"], detuning["quality"]) == ("Hz", "good")
    assert abs(detuning["value"].n - 5e3) < 4 * detuning["value"].s < 1e3
    assert data.figure("re_s_plus_Q0").figure.axes
    assert experiment.analysis.result(data).status == "converged"


@pytest.mark.filterwarnings("error::UserWarning")
def test_stored_data_give_the_same_result_again(measured):
    experiment, data = measured
    stored = round_trip(experiment.analysis.run(data, plot=False).block_for_results())
    xr.testing.assert_identical(stored.artifacts("spectra").data, data.artifacts("spectra").data)
    again = stored.experiment.analysis.result(stored)
    assert again.estimates == experiment.analysis.result(data).estimates


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", [PsdExperiment, QuantumExperiment, BispectrumExperiment])
def test_experiment_and_analysis_round_trip_through_json(kind):
    experiment = kind([2], paper_sequences()[:2])
    experiment.set_experiment_options(passes=3)
    experiment.set_run_options(shots=77)
    experiment.analysis.set_options(method="comb", limits=DriveLimits(max_rabi=5e8))
    copy = round_trip(experiment)
    assert (type(copy), copy.physical_qubits, copy.run_options.shots) == (kind, (2,), 77)
    assert copy.circuits() == experiment.circuits()
    assert round_trip(experiment.analysis).choices() == experiment.analysis.choices()


def test_circuits_prepare_play_turn_and_measure():
    circuits = BispectrumExperiment([0], paper_sequences()[:1]).circuits()
    by_row = {
        tuple(each.metadata[key] for key in ("sequence", "prepare", "measure")): each for each in circuits
    }
    assert len(circuits) == 2 * len(by_row) == 2 * (18 + 6)
    assert [each.name for each in by_row["s1", "y+", "x"].data] == ["rx", "pulse_train", "ry", "measure"]


def test_parallel_qubits_each_get_their_own_spectrum():
    levels = (5e4, 1.2e5)
    backend = SimulatedBackend([device(level) for level in levels], seed=2)
    parts = [quiet(PsdExperiment([qubit], paper_sequences())) for qubit in (1, 0)]
    parallel = round_trip(ParallelExperiment(parts, flatten_results=False))
    parallel.analysis.set_options(plot=False, broadcast=True)
    data = parallel.run(backend, backend_run=True, shots=20_000).block_for_results()
    assert not data.errors()
    for child, level in zip(data.child_data(), levels[::-1], strict=True):
        assert spectrum_error(child.artifacts("spectra").data, level) < 0.04


def test_a_sampler_serves_in_place_of_the_backend():
    sampler = BackendSamplerV2(backend=SimulatedBackend(device(1e5), seed=3))
    data = quiet(PsdExperiment([0], paper_sequences())).run(sampler=sampler, shots=500).block_for_results()
    assert "memory" in data.data(0)
    assert spectrum_error(data.artifacts("spectra").data, 1e5) < 0.2


def test_the_adaptive_driver_measures_a_hidden_line(tmp_path):
    backend = SimulatedBackend(bundled_device("gaussian-line"), seed=4)
    experiment = quiet(PsdExperiment([0], paper_sequences()))
    data = run_adaptive(experiment, backend, shots=10_000, out=tmp_path)
    results = data.analysis_results(dataframe=True).set_index("name")
    assert results.loc["status", "value"] == "converged"
    assert results.loc["line1_center", "value"].n == pytest.approx(
        3.5 * HARMONICS[1], abs=0.03 * HARMONICS[1]
    )
    assert results.loc["line1_fwhm", "value"].n == pytest.approx(tau * 187.5e3, rel=0.2)
    rows = read_measurements(tmp_path / "counts.csv").rows
    assert [datum["counts"]["1"] for datum in data.data()] == [row.ones for row in rows]
    assert {"reference", "holdout1", "next1_1"} <= {row.sequence for row in rows}
    assert len(experiment.experiment_options.sequences) == 8


def test_the_adaptive_driver_takes_a_sampler():
    sampler = BackendSamplerV2(backend=SimulatedBackend(device(1e5), seed=5))
    data = run_adaptive(
        quiet(PsdExperiment([0], paper_sequences())), sampler=sampler, shots=1000, holdout=False
    )
    assert {datum["shots"] for datum in data.data()} == {500}
    assert spectrum_error(data.artifacts("spectra").data, 1e5) < 0.2


def test_mistakes_raise_at_once():
    experiment = PsdExperiment([0], paper_sequences())
    with pytest.raises(InputError, match="Did you mean 'precision'"):
        experiment.analysis.set_options(precison=0.1)
    with pytest.raises(InputError, match="method must be one of"):
        experiment.analysis.set_options(method="fourier")
    with pytest.raises(InputError, match="ParallelExperiment"):
        PsdExperiment([0, 1], paper_sequences())
    with pytest.raises(InputError, match="pulse_train"):
        experiment.run(GenericBackendV2(2))


def test_the_dataset_holds_bispectra_on_their_domain():
    points = np.array([[0.0, 0.0], [1e6, 0.0], [1e6, 2e6]])
    spectra = (
        Spectrum("re_s_plus", "comb", np.array([0.0, 0.1 + 0.2]), np.array([5.0, 6.0]), np.ones(2)),
        Spectrum("re_s_plus", "continuous", np.array([0.3]), np.array([7.0]), np.ones(1)),
        Spectrum("im_s_xzz", "comb", points, np.array([1.0, 2.0, 3.0]), np.full(3, 0.5)),
    )
    dataset = spectra_dataset(Result(target="bispectrum", status="converged", spectra=spectra))
    np.testing.assert_array_equal(dataset["im_s_xzz"].sel(estimator="comb"), [[1, np.nan], [2, 3]])
    np.testing.assert_array_equal(dataset["re_s_plus"].sel(omega=0.3), [6, 7])
    assert (dataset["omega2"].units, dataset["im_s_xzz_stderr"].units) == ("rad/s", "1/s")
