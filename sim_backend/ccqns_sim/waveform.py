"""A simulated qubit that takes the samples an instrument plays."""

import math
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError, require_whole
from ccqns_lab.core.scalars import takes_numbers
from ccqns_sim.device import Device, bundled_device, bundled_names, load_device
from ccqns_sim.engines.ensemble import Ensemble, Job
from ccqns_sim.engines.estimate import GROUND, MapEstimate, shot_noise
from ccqns_sim.engines.frame import toggling_frame
from ccqns_sim.noise.running import only_dephases, precession
from ccqns_sim.pair.device import PairDevice
from ccqns_sim.pair.waveform import WaveformPair
from ccqns_sim.readout import after_precession, outcomes, warn_if_coarse
from ccqns_sim.timeline import Timeline, Waveform

_REMEMBERED_WAVEFORMS = 512


@takes_numbers("seed", "shots")
def waveform_qubit(
    device: Device | PairDevice | str | Path = "gaussian-line",
    seed: int | None = None,
    *,
    shots: int = 10_000,
) -> Callable[[Any, float], Any]:
    """A qubit for a virtual instrument.

    Each sample is held for one period, and drives the qubit with H = (Ω_x σx + Ω_y σy)/2.

    Args:
        device: A device, the name of a bundled one, or the path of a device file. It cannot drift.
        seed: With a seed, each waveform always gives the same probability.
        shots: How many shots will be drawn for a waveform. The Monte Carlo error stays below their noise.

    Returns:
        A function of the drive (Ω_x + iΩ_y in rad/s for each sample) and of the sample period in seconds.
        It gives the probability of reading 1 after starting in |0⟩, with preparation and readout errors.
        That of a `PairDevice` takes two drives that end together, and gives those of 00, 01, 10 and 11.

    Examples:
        A turn by θ gives sin²(θ/2). These 100 samples of 1 ns turn a quiet qubit by π/3:

        >>> qubit = waveform_qubit(Device())
        >>> round(qubit(np.full(100, np.pi / 3 / 100e-9), 1e-9), 3)
        0.25
    """
    require_whole("shots", shots, 1)
    if not isinstance(device, Device | PairDevice):
        device = bundled_device(str(device)) if device in bundled_names() else load_device(device)
    if isinstance(device, PairDevice):
        return WaveformPair(device, Ensemble(engine="auto", traces=None, seed=seed), shots)
    if device.drift and device.drift.hold_s:
        device = device.without(["drift"], "A waveform qubit counts no shots")
    if device.drift:
        raise InputError(
            "The device of a waveform qubit must have no [drift], as it counts no shots, but has."
        )
    return _WaveformQubit(device, Ensemble(engine="auto", traces=None, seed=seed), shots)


class _WaveformQubit:
    def __init__(self, device: Device, ensemble: Ensemble, shots: int) -> None:
        self._device, self._ensemble, self._shots = device, ensemble, shots
        self._play = lru_cache(maxsize=_REMEMBERED_WAVEFORMS)(self._probability)
        self.keeps_time = only_dephases(device)

    def __call__(self, drive: ArrayLike, dt: float) -> float:
        return self._play(_waveform(drive, dt))

    def timed(self, drive: ArrayLike, dt: float, times: Floats, period: float) -> Floats:
        """The probability for each Ramsey shot that begins at these times, while the slow noise runs on.

        The noise acts in the longest silence between two pulses.
        """
        samples = _waveform(drive, dt).samples
        played = np.flatnonzero(samples)
        if not (self.keeps_time and (silences := np.diff(played) - 1).any()):
            raise InputError("Timed shots must be of one free evolution under noise on z alone, but are not.")
        start, wait = played[silences.argmax()] + 1, int(silences.max())
        quiet = self._device.model_copy(update={"noise": ()})
        before, after = (
            toggling_frame(quiet, Timeline(_waveform(part, dt)), 1).net
            for part in (samples[:start], samples[start + wait : played[-1] + 1])
        )
        angles, coherence = precession(
            self._device, self._ensemble.entropy("drift", 0), times, wait * dt, period
        )
        return (
            1
            - after_precession(self._device, GROUND @ before.T, GROUND @ after, angles, coherence, wait * dt)
        ) / 2

    def _probability(self, waveform: Waveform) -> float:
        estimate = MapEstimate.exact(np.eye(4))
        if waveform.packed:
            (estimate,) = self._ensemble.estimate(
                [Job(self._device, Timeline(waveform), self._shots, ground_only=True)]
            )
        value, error = outcomes(self._device, estimate, GROUND, GROUND)
        warn_if_coarse({"a waveform": (error / shot_noise(value, self._shots)).item()})
        return (1 - value.item()) / 2


def _waveform(drive: ArrayLike, dt: float) -> Waveform:
    samples = np.asarray(drive, dtype=complex)
    if samples.ndim != 1 or not np.isfinite(samples).all():
        raise InputError("The drive must be one row of finite samples, but is not.")
    if not (math.isfinite(dt) and dt > 0):
        raise InputError(f"The sample period must be positive and finite, but is {dt}.")
    caps.require_at_most("The number of samples in a waveform", samples.size, caps.TIME_STEPS)
    return Waveform(samples.tobytes(), float(dt))
