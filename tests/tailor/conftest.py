import numpy as np
import pytest

from ccqns_lab import NoiseModel
from ccqns_lab.control.channels import CHANNELS
from ccqns_lab.spectra.background import Background, Spline
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.lines import SpectralLine
from ccqns_lab.spectra.noise import Noise
from ccqns_sim import simulate


@pytest.fixture(scope="session")
def model_of():
    """A fit with these spectra by channel, which share one relative error. Lines are in Hz and Hz/s."""

    def build(spectra, lines=(), error=0.02, **statics):
        bins = FrequencyBins.covering(2 * np.pi / 40e-6, 2 * np.pi * 2e6)
        spline = Spline.covering(bins)
        levels = [
            np.log(density(spline.omega / (2 * np.pi)) + 0 * spline.omega) for density in spectra.values()
        ]
        values = [[2 * np.pi * center, *np.log(2 * np.pi * np.array(rest))] for center, *rest in lines]
        noise = Noise(
            np.concatenate([np.zeros(4), *levels, *values]),
            (
                *(Background(spline, CHANNELS[name]) for name in spectra),
                *(SpectralLine("gaussian", slot=slot) for slot in range(len(lines))),
            ),
        ).with_statics(**statics)
        shared = error * np.array(["log_level" in name or "log_weight" in name for name in noise.names])
        return NoiseModel(noise, np.outer(shared, shared), bins)

    return build


@pytest.fixture(scope="session")
def simulated():
    """The infidelity against a Bloch rotation, on the simulator's dynamics."""

    def infidelity(sequence, device, rotation=None):
        means = simulate([sequence], device, shots=0, traces=1024, seed=1).grid(sequence.name).mean
        return 0.5 - np.trace((np.eye(3) if rotation is None else rotation) @ (means[::2] - means[1::2])) / 12

    return infidelity
