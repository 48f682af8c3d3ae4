"""Each export is read as another program would, and gives the coherence that the model predicts."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import j0

from ccqns_lab import DecayPoint, PulseSequence, read_result
from ccqns_lab.forward.decays import DecayResponse
from ccqns_lab.io import noise_files
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.lines import SpectralLine
from ccqns_sim import load_device

FOLDER = Path(__file__).parents[1] / "data/release_2/finished_auto"


@pytest.fixture(scope="module")
def result():
    return read_result(FOLDER)


@pytest.fixture(scope="module")
def t2(result):
    return result.model.t2().value


def with_parts(result, *parts):
    noise = result.model.noise
    for part, values in parts:
        noise = noise.with_component(part, values)
    return replace(
        result, model=replace(result.model, noise=noise, covariance=np.zeros((len(noise.values),) * 2))
    )


def line(shape, t2):
    """At the dip of 8 pulses in T2."""
    return SpectralLine(shape), [8 * np.pi / t2, np.log(1 / t2), np.log(2 / t2**2)]


def predicted(result, pulses, total):
    model = result.model
    response = DecayResponse([DecayPoint(pulses, total, 1.0)], model.bins)
    return response.coherence(model.noise.with_statics(relaxation=0))[0][0]


def test_traces_give_the_predicted_coherence(result, t2, tmp_path):
    jumps = Fluctuator(), [np.log(0.7 / t2), np.log(3 / t2), 1.0]
    result = with_parts(result, line("gaussian", t2), line("tone", t2 * 2), jumps)
    noise_files.write_traces(tmp_path / "b.npz", result, t2 / 256, 256, 30_000, 0)
    stored = np.load(tmp_path / "b.npz")
    for pulses, steps in ((0, 16), (0, 64), (1, 128), (1, 256), (4, 256), (8, 256), (16, 256)):
        signs = (-1.0) ** np.floor((np.arange(steps) + 0.5) * pulses / steps + 0.5)
        phases = 2 * t2 / 256 * stored["b_rad_per_s"][:, :steps] @ signs
        assert np.cos(phases).mean() == pytest.approx(predicted(result, pulses, steps * t2 / 256), abs=0.02)
    assert any("Left out" in note for note in stored["notes"])


def solved(stored, pulses, total):
    """Under π pulses the modes act apart, so QuTiP solves each with the qubit, and their factors multiply."""
    qutip = pytest.importorskip("qutip")
    left = np.exp(
        -2 * stored["white_per_s"] * total - 2 * (stored["static_std_rad_per_s"] * total) ** 2 * (not pulses)
    )
    for mode in stored["modes"]:
        a = qutip.tensor(qutip.qeye(2), qutip.destroy(mode["levels"]))
        x, z = (qutip.tensor(pauli, qutip.qeye(mode["levels"])) for pauli in (qutip.sigmax(), qutip.sigmaz()))
        hamiltonian = mode["coupling_rad_per_s"] * z * (a + a.dag()) + mode["omega_rad_per_s"] * a.dag() * a
        generator = qutip.liouvillian(hamiltonian, [np.sqrt(2 * mode["damping_per_s"]) * a])
        half = expm(generator.full() * total / (2 * max(pulses, 1)))
        cycle = half @ qutip.to_super(x).full() @ half if pulses else half @ half
        start = qutip.tensor((qutip.qeye(2) + qutip.sigmax()) / 2, qutip.fock_dm(mode["levels"], 0))
        end = np.linalg.matrix_power(cycle, max(pulses, 1)) @ qutip.operator_to_vector(start).full()
        left *= (qutip.operator_to_vector(x).full().conj().T @ end).real.item()
    return left


def test_the_embedding_solved_by_qutip_gives_the_predicted_coherence(result, t2, tmp_path):
    result = with_parts(result, line("gaussian", t2), line("tone", 2 * t2))
    noise_files.write_embedding(tmp_path / "modes.json", result, 1.2 * t2)
    stored = json.loads((tmp_path / "modes.json").read_text())
    assert 0 < len(stored["modes"]) <= 10
    (tone,) = stored["tones"]
    for pulses, total in ((0, 0.13 * t2), (1, 0.77 * t2), (3, 0.9 * t2), (8, t2), (20, 1.1 * t2)):
        times = (np.arange(4800) + 0.5) * total / 4800
        signs = (-1.0) ** np.floor(times * pulses / total + 0.5)
        of_tone = j0(
            2
            * tone["amplitude_rad_per_s"]
            * total
            * abs(np.mean(signs * np.exp(1j * tone["omega_rad_per_s"] * times)))
        )
        assert solved(stored, pulses, total) * of_tone == pytest.approx(
            predicted(result, pulses, total), abs=0.02
        )


def test_the_twin_has_the_models_decays(result, t2, tmp_path):
    result = with_parts(result, line("gaussian", t2), line("lorentzian", t2 / 3))
    noise_files.write_twin(tmp_path / "twin.toml", result, {"max_rabi_mhz": 25.0})
    twin, omega = load_device(tmp_path / "twin.toml"), np.geomspace(1e-12, 1e4, 20_000) / t2
    density = sum(source.density(omega) for source in twin.noise)
    assert twin.t1_us == pytest.approx(1e6 * result.estimates["t1_s"].value, rel=1e-6)
    for pulses, total in ((0, result.model.t2(0).value), (1, t2)):
        power = (
            16 * np.sin(omega * total / 4) ** 4 if pulses else 4 * np.sin(omega * total / 2) ** 2
        ) / omega**2
        exponent = 2 / np.pi * np.trapezoid(density * power, omega)
        assert exponent == pytest.approx(-np.log(predicted(result, pulses, total)), rel=0.02)


@pytest.fixture(scope="module")
def channel(result, tmp_path_factory):
    """With what the wait leaves of x and of z."""
    folder, wait = tmp_path_factory.mktemp("pauli"), result.model.t2(0).value / 2
    for name in ("idle.json", "idle.stim"):
        noise_files.write_channels(folder / name, result, [PulseSequence("idle\nX 0", wait)])
    relaxed = np.exp(-wait * result.model.relaxation.value)
    return folder, predicted(result, 0, wait) * np.sqrt(relaxed), relaxed


def test_stim_loads_the_channel(channel):
    stim, (folder, of_x, of_z) = pytest.importorskip("stim"), channel
    noise = stim.Circuit.from_file(folder / "idle.stim")
    assert len(noise) == 1
    for basis, left in (("X", of_x), ("Z", of_z)):
        circuit = stim.Circuit(f"R{basis} 0") + noise + stim.Circuit(f"M{basis} 0")
        assert 1 - 2 * circuit.compile_sampler(seed=0).sample(10**6).mean() == pytest.approx(left, abs=0.01)


def test_aer_loads_the_channel(channel):
    aer, (folder, of_x, of_z) = pytest.importorskip("qiskit_aer.noise"), channel
    from qiskit.quantum_info import PTM

    (stored,) = json.loads((folder / "idle.json").read_text())["channels"]
    matrix = PTM(aer.pauli_error(stored["aer"]).to_quantumchannel()).data.real
    assert np.diag(matrix) == pytest.approx([1, of_x, of_x, of_z], abs=0.01)
