"""From a Bloch map to what is read: preparation and readout errors, and the check on Monte Carlo error."""

import warnings
from collections.abc import Mapping

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import DoubtfulResult
from ccqns_sim.device import Device
from ccqns_sim.engines.estimate import MapEstimate


def outcomes(device: Device, estimate: MapEstimate, states: Floats, zeros: Floats) -> tuple[Floats, Floats]:
    """The mean outcome (+1 for reading 0) and its Monte Carlo error, each of shape (states, zeros).

    Args:
        states: Rows (1, x, y, z) of the states that an ideal qubit would be prepared in.
        zeros: Likewise, the states that read as 0. Whatever has leaked from the qubit reads as 1.
    """
    polarization = device.polarization
    doubled, errors = estimate.read(states * [1.0, polarization, polarization, polarization], zeros)
    contrast = 1 - device.read_1_given_0 - device.read_0_given_1
    return np.clip(contrast * doubled + 2 * device.read_0_given_1 - 1, -1.0, 1.0), contrast * errors


def after_precession(
    device: Device, state: Floats, zero: Floats, angles: Floats, coherence: float, wait: float
) -> Floats:
    """The mean outcome after a wait that turns the qubit about z by each angle, and leaves this coherence."""
    kept, means = np.exp(-device.relaxation_rate * wait), []
    for turn in coherence * np.sqrt(kept) * np.array([1, 1j, -1]):
        rows = [
            [1, 0, 0, 0],
            [0, turn.real, -turn.imag, 0],
            [0, turn.imag, turn.real, 0],
            [(1 - kept) * (1 - 2 * device.thermal_population), 0, 0, kept],
        ]
        means.append(outcomes(device, MapEstimate.exact(np.array(rows)), state, zero)[0].item())
    middle = (means[0] + means[2]) / 2
    return middle + (means[0] - middle) * np.cos(angles) + (means[1] - middle) * np.sin(angles)


def warn_if_coarse(ratios: Mapping[str, float]) -> None:
    """Warn about whatever has a ratio of Monte Carlo error to shot noise above 1."""
    coarse = [name for name, ratio in ratios.items() if ratio > 1]
    if coarse:
        named = ", ".join(coarse[:3]) + (f" and {len(coarse) - 3} more" if len(coarse) > 3 else "")
        warnings.warn(
            f"The simulator's Monte Carlo error is up to {max(ratios.values()):.1f} times the shot noise "
            f"for {named}, so error bars from these counts are too small. Use more traces or fewer shots.",
            DoubtfulResult,
            stacklevel=3,
        )
