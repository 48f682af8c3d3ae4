"""Both engines against answers from an independent implementation."""

import numpy as np
import pytest

from ccqns_lab import paper_sequences
from ccqns_lab.io.counts import read_measurements
from ccqns_lab.io.sequences import read_sequences
from ccqns_sim import bundled_device, load_device, simulate


@pytest.mark.parametrize(
    ("engine", "sequences", "traces", "largest_error"),
    [("fast", slice(None), 1 << 15, 0.002), ("dynamics", slice(4, 5), None, 0.02)],
)
def test_gaussian_line(data_dir, engine, sequences, traces, largest_error):
    folder = data_dir / "gaussian_line"
    known = read_measurements(folder / "expectations.csv")
    chosen = paper_sequences(refine=True)[sequences]
    found = simulate(
        chosen, load_device(folder / "device.toml"), shots=0, engine=engine, traces=traces, seed=1
    )
    for sequence in chosen:
        ours, theirs = found.grid(sequence.name), known.grid(sequence.name)
        assert ours.variance.max() < largest_error**2
        assert (np.abs(ours.mean - theirs.mean) < 4 * np.sqrt(ours.variance + theirs.variance)).all()


@pytest.mark.parametrize(("engine", "sequences"), [("fast", slice(None)), ("dynamics", slice(1, None, 6))])
def test_quantum_bath(data_dir, engine, sequences):
    folder = data_dir / "quantum_bath"
    known = read_measurements(folder / "expectations.csv")
    chosen = read_sequences(folder / "sequences.csv")[sequences]
    found = simulate(chosen, load_device(folder / "device.toml"), shots=0, engine=engine)
    assert all(row.stderr == 0 for row in found.rows)
    for sequence in chosen:
        np.testing.assert_allclose(found.grid(sequence.name).mean, known.grid(sequence.name).mean, atol=5e-5)


@pytest.mark.parametrize("name", ["gaussian-line", "quantum-bath"])
def test_bundled_devices_are_the_reference_environments(data_dir, name):
    assert bundled_device(name) == load_device(data_dir / name.replace("-", "_") / "device.toml")


def test_true_spectrum(data_dir):
    frequency, real, imaginary = np.loadtxt(
        data_dir / "gaussian_line/spectrum.csv", delimiter=",", skiprows=1
    ).T
    spectrum = bundled_device("gaussian-line").spectrum(2 * np.pi * frequency)
    np.testing.assert_allclose(spectrum, real + 1j * imaginary, atol=20)
