import numpy as np
import pytest

from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_sim import simulate


@pytest.fixture(scope="session")
def generic():
    """Overlapping pulses about three axes, with φ_R and a net rotation."""
    pulses = Pulse(20e-9, 2.0, 50e-9, 0.3), Pulse(50e-9, 1.0, 200e-9, 1.5), Pulse(500e-9, -3.0, 11e-9, 2.0)
    return PulseSequence("generic", 700e-9, 3, pulses, 0.7)


@pytest.fixture(scope="session")
def expect():
    """One sequence's expectations and their errors, each (6 preparations, 3 axes)."""

    def run(sequence, device, **options):
        rows = simulate([sequence], device, shots=0, seed=1, **options).rows
        return np.array([(row.expectation, row.stderr) for row in rows]).T.reshape(2, 6, 3)

    return run
