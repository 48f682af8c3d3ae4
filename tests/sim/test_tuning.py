import numpy as np
import pytest
from scipy.linalg import expm

from ccqns_lab import standard_sequence
from ccqns_sim import Device, simulate

FLUX = {"max_frequency_hz": 5e9, "sweet_spot_phi0": 0.02, "asymmetry": 0.3, "noise_uphi0": 2}


@pytest.mark.parametrize("detuning", [0, 3e6])
def test_a_defect_gives_the_decay_of_a_qubit_coupled_to_a_lossy_mode(detuning):
    device = Device(
        qubit_hz=5e9, defects=[{"center_hz": 5e9 + detuning, "coupling_hz": 5e4, "linewidth_hz": 4e6}]
    )
    hamiltonian = 2 * np.pi * np.array([[0, 5e4], [5e4, detuning - 2e6j]])
    left = abs(expm(-1j * hamiltonian / device.relaxation_rate)[0, 0]) ** 2
    assert left == pytest.approx(np.exp(-1), rel=0.01)


def test_the_flux_noise_follows_the_slope_and_is_added_once():
    device = Device(flux=FLUX).at_flux(0.3).at_flux(0.15)
    slope = (device.at_flux(0.15001).frequency_hz - device.at_flux(0.14999).frequency_hz) / 2e-5
    again = Device(**device.model_dump())
    assert again.spectrum(2 * np.pi * 1e3).real == pytest.approx((np.pi * slope * 2e-6) ** 2 / 1e3, rel=1e-3)
    assert device.at_flux(0.02).noise == ()


def test_defects_and_the_bias_wander_by_their_rms():
    drift = {"shot_period_us": 1e6, "correlation_time_s": 1, "flux_rms_phi0": 1e-4}
    defect = {"center_hz": 4e9, "coupling_hz": 5e4, "linewidth_hz": 4e6, "wander_hz": 2e6}
    device = Device(flux=FLUX, defects=[defect], drift=drift).at_flux(0.2)
    later = [device.drifted(10 * k, 1) for k in range(400)]
    step = device.at_flux(0.2001).frequency_hz - device.frequency_hz
    assert np.std([own.defects[0].center_hz for own in later]) == pytest.approx(2e6, rel=0.15)
    assert np.std([own.detuning_hz for own in later]) == pytest.approx(abs(step), rel=0.15)


def test_a_defect_needs_a_frequency():
    with pytest.raises(ValueError, match="qubit_hz or"):
        Device(defects=[{"center_hz": 4e9, "coupling_hz": 5e4, "linewidth_hz": 4e6}])


def test_an_echo_under_flux_noise_decays_at_the_rate_of_its_slope():
    device = Device(flux=FLUX).at_flux(0.2)
    slope = (device.at_flux(0.2001).frequency_hz - device.at_flux(0.1999).frequency_hz) / 2e-4
    rate = 2 * np.pi * abs(slope) * 2e-6 * np.sqrt(np.log(2))
    grid = simulate([standard_sequence("echo", cycle=1 / rate)], device, shots=0, seed=1).grid("echo")
    assert grid.mean[2, 1] == pytest.approx(np.exp(-1), abs=0.02)
