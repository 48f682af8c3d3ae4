"""How fine the cells of a sampled trace must be."""

import math

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_sim.device import Device
from ccqns_sim.noise.channel import Channel, quadrature, total_density
from ccqns_sim.played import PlayedDrive
from ccqns_sim.timeline import Timeline

# A bound on what the grid changes in an expectation value. The change is usually a few times smaller.
_GRID_ERROR = 3e-4
_RADIANS_PER_CELL = 0.1
_DECAY_PER_CELL = 0.005
_PEAK_OVERSAMPLING = 2.5
_LEAST_CELLS = 8
_REFINEMENTS = 1.1 ** np.arange(160)


def choose_cells(
    device: Device, channels: list[Channel], timeline: Timeline, survival: float
) -> tuple[int, list[float]]:
    """The fewest cells a cycle that resolve the noise, and for each channel the white level beyond them.

    `survival` bounds the length of the Bloch vector that is left at the end. Errors shrink with it.
    """
    peak = max((source.highest_peak for channel in channels for source in channel.sources), default=0.0)
    decay = device.relaxation_rate + sum(
        channel.gain**2 / 2 * channel.white for channel in channels if not channel.drive
    )
    rate = max(_PEAK_OVERSAMPLING * peak / math.pi, decay / _DECAY_PER_CELL, _LEAST_CELLS / timeline.duration)
    candidates = np.unique(np.ceil(rate * timeline.cycle * _REFINEMENTS))
    nyquists = math.pi / timeline.cycle * candidates
    spectra = [
        _DriveTails(channel, nyquists, channel.drive) if channel.drive else _Tails(channel, nyquists)
        for channel in channels
    ]
    turn = total_turn(device, timeline)
    for cells in candidates[candidates * timeline.repetitions <= caps.NOISE_STEPS]:
        step = timeline.cycle / cells
        if all(
            spectrum.is_resolved(step, survival * turn, survival * timeline.duration) for spectrum in spectra
        ):
            return int(cells), [spectrum.floor(step) for spectrum in spectra]
    raise InputError(
        f"Noise and T1 must be resolved by at most {caps.NOISE_STEPS:,} time steps, but are too strong or "
        f"too fast for that over {timeline.duration * 1e6:g} µs. Check the device's units."
    )


def total_turn(device: Device, timeline: Timeline) -> float:
    """The angle that the control turns the qubit through; the two ends of the train count as well."""
    driven = np.abs(np.diff(timeline.control.drive_area(timeline.knots(4)))).sum()
    steady = np.linalg.norm(device.static_field) * timeline.cycle
    return 2 + timeline.repetitions * (driven + steady + math.pi * len(timeline.kicks))


class _Tails:
    """One channel's noise, split at any of the given Nyquist frequencies."""

    def __init__(self, channel: Channel, nyquists: Floats) -> None:
        self._gain = channel.gain
        self._nodes, widths = quadrature(channel.sources, np.append(0.0, nyquists))
        self._density = total_density(channel.sources, self._nodes)
        self._variance_below = np.cumsum(widths * self._density) / math.pi
        self._variance_below += sum(tone.variance for tone in channel.tones)
        # Noise far above the drive acts in proportion to the angle turned, and as 1/ω².
        self._influence = widths / self._nodes**2
        self._gaussian = total_density(channel.gaussian, self._nodes)
        self._roughness = sum(source.variance * source.rate for source in channel.non_gaussian)

    def floor(self, step: float) -> float:
        """The white level that stands in best for the Gaussian noise above the Nyquist frequency."""
        split = self._nodes.searchsorted(math.pi / step)
        level = self._gaussian[split:] @ self._influence[split:] / self._influence[split:].sum()
        return float(min(level, self._gaussian[:split].min()))

    def is_resolved(self, step: float, turn: float, duration: float) -> bool:
        split = self._nodes.searchsorted(math.pi / step)
        if self._gain * step * math.sqrt(self._variance_below[split - 1]) > _RADIANS_PER_CELL:
            return False
        missed = turn / math.pi * np.abs(self._density[split:] - self.floor(step)) @ self._influence[split:]
        # Samples of a non-Gaussian process fold its tail back, as white noise.
        folded = self._roughness * step**2 * duration / 12
        return bool(self._gain**2 * (missed + folded) <= _GRID_ERROR)


class _DriveTails(_Tails):
    """The same for noise on the drive, which acts only during pulses and up to their bandwidth."""

    def __init__(self, channel: Channel, nyquists: Floats, drive: PlayedDrive) -> None:
        super().__init__(channel, nyquists)
        self._drive, self._white = drive, channel.white
        self._mean_square = drive.largest_integral(2) / drive.timeline.cycle
        self._roll_off = 1 / (1 + (self._nodes / drive.bandwidth) ** 2)

    def is_resolved(self, step: float, turn: float, duration: float) -> bool:
        split, cells = self._nodes.searchsorted(math.pi / step), round(self._drive.timeline.cycle / step)
        missed = (np.abs(self._density[split:] - self.floor(step)) * self._roll_off[split:]).max()
        rms = math.sqrt(self._variance_below[split - 1])
        return bool(
            missed * self._mean_square * duration <= _GRID_ERROR
            and rms * self._drive.largest_integral(1, cells) <= _RADIANS_PER_CELL
            and self._white / 2 * self._drive.largest_integral(2, cells) <= _DECAY_PER_CELL
        )
