"""A simulated qubit that takes the samples an instrument plays."""

import math
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError, require_whole
from ccqns_lab.core.scalars import takes_numbers
from ccqns_sim.device import Device, bundled_device, bundled_names, load_device
from ccqns_sim.engines.ensemble import Ensemble, Job
from ccqns_sim.engines.estimate import GROUND, MapEstimate, shot_noise
from ccqns_sim.readout import outcomes, warn_if_coarse
from ccqns_sim.timeline import Timeline, Waveform

_REMEMBERED_WAVEFORMS = 512


@takes_numbers("seed", "shots")
def waveform_qubit(
    device: Device | str | Path = "gaussian-line", seed: int | None = None, *, shots: int = 10_000
) -> Callable[[ArrayLike, float], float]:
    """A qubit for a virtual instrument.

    Each sample is held for one period, and drives the qubit with H = (Ω_x σx + Ω_y σy)/2.

    Args:
        device: A device, the name of a bundled one, or the path of a device file. It cannot drift.
        seed: With a seed, each waveform always gives the same probability.
        shots: How many shots will be drawn for a waveform. The Monte Carlo error stays below their noise.

    Returns:
        A function of the drive (Ω_x + iΩ_y in rad/s for each sample) and of the sample period in seconds.
        It gives the probability of reading 1 after starting in |0⟩, with preparation and readout errors.

    Examples:
        A turn by θ gives sin²(θ/2). These 100 samples of 1 ns turn a quiet qubit by π/3:

        >>> qubit = waveform_qubit(Device())
        >>> round(qubit(np.full(100, np.pi / 3 / 100e-9), 1e-9), 3)
        0.25
    """
    require_whole("shots", shots, 1)
    if not isinstance(device, Device):
        device = bundled_device(str(device)) if device in bundled_names() else load_device(device)
    if device.drift:
        raise InputError(
            "The device of a waveform qubit must have no [drift], as it counts no shots, but has."
        )
    ensemble = Ensemble(engine="auto", traces=None, seed=seed)

    @lru_cache(maxsize=_REMEMBERED_WAVEFORMS)
    def play(waveform: Waveform) -> float:
        estimate = MapEstimate.exact(np.eye(4))
        if waveform.packed:
            (estimate,) = ensemble.estimate([Job(device, Timeline(waveform), shots, ground_only=True)])
        value, error = outcomes(device, estimate, GROUND, GROUND)
        warn_if_coarse({"a waveform": (error / shot_noise(value, shots)).item()})
        return (1 - value.item()) / 2

    def probability_of_one(drive: ArrayLike, dt: float) -> float:
        samples = np.asarray(drive, dtype=complex)
        if samples.ndim != 1 or not np.isfinite(samples).all():
            raise InputError("The drive must be one row of finite samples, but is not.")
        if not (math.isfinite(dt) and dt > 0):
            raise InputError(f"The sample period must be positive and finite, but is {dt}.")
        caps.require_at_most("The number of samples in a waveform", samples.size, caps.TIME_STEPS)
        return play(Waveform(samples.tobytes(), float(dt)))

    return probability_of_one
