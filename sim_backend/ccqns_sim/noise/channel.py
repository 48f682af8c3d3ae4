"""A device's noise, grouped by the operator that it couples to."""

import math
from dataclasses import dataclass, field

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_sim.device import Device
from ccqns_sim.noise.gaussian import White
from ccqns_sim.noise.markov import NonGaussian
from ccqns_sim.noise.source import Source, Vector
from ccqns_sim.noise.tone import Tone
from ccqns_sim.played import PlayedDrive
from ccqns_sim.timeline import Timeline


@dataclass
class Channel:
    """All noise on one coupling operator.

    Attributes:
        axis: The qubit's part of the operator is axis·σ.
        through_bath: Whether the bath qubit's operator multiplies it.
        gain: The most that the Bloch vector turns, in radians, for a unit integral of B.
        sources: The processes that are not white.
        mean: The part of ⟨B⟩ that is not in the device's static field.
        white: The density of the noise that a Lindblad term stands for.
        floor: The part of `white` that is taken from the density of the Gaussian sources.
        drive: For noise on the drive's amplitude. The operator is then Ω(t)·σ/2, and `axis` is zero.
    """

    axis: Vector
    through_bath: bool
    gain: float
    sources: list[Source] = field(default_factory=list)
    mean: float = 0.0
    white: float = 0.0
    floor: float = 0.0
    drive: PlayedDrive | None = None

    def add(self, source: Source) -> None:
        if isinstance(source, White):
            self.white += source.level_per_s
        else:
            self.sources.append(source)

    def exposure(self, timeline: Timeline) -> float:
        """The time in which the full gain would turn the qubit as far as this channel can."""
        if self.drive:
            return timeline.repetitions * self.drive.largest_integral(1) / self.gain
        return timeline.duration

    @property
    def gaussian(self) -> list[Source]:
        return [source for source in self.sources if not isinstance(source, NonGaussian | Tone)]

    @property
    def tones(self) -> list[Tone]:
        return [source for source in self.sources if isinstance(source, Tone)]

    @property
    def non_gaussian(self) -> list[NonGaussian]:
        return [source for source in self.sources if isinstance(source, NonGaussian)]


def channels_of(device: Device, timeline: Timeline) -> list[Channel]:
    bath_gain = math.hypot(*device.bath_qubit.coupling) if device.bath_qubit else 1.0
    channels: dict[tuple[Vector, bool], Channel] = {}
    for source in device.noise:
        key = source.axis, device.passes_bath(source)
        gain = 2 * math.hypot(*source.axis) * (bath_gain if key[1] else 1.0)
        channel = channels.setdefault(key, Channel(*key, gain))
        channel.mean += source.mean if channel.through_bath else 0.0
        channel.add(source)
    return [*channels.values(), *_drive_channels(device, timeline)]


def _drive_channels(device: Device, timeline: Timeline) -> list[Channel]:
    """The channel of the drive's amplitude, if that has noise and anything is played."""
    drive = PlayedDrive(device, timeline)
    if not (device.drive_noise and drive.peak):
        return []
    channel = Channel((0.0, 0.0, 0.0), False, drive.peak, drive=drive)
    for source in device.drive_noise:
        channel.add(source.process)
    return [channel]


def total_density(sources: list[Source], omega: Floats) -> Floats:
    return sum((source.density(omega) for source in sources), np.zeros(omega.shape))


def quadrature(sources: list[Source], grid: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights that integrate these densities over the grid's span, however narrow their peaks."""
    marks = [np.clip(source.landmarks(), grid[0], grid[-1]) for source in sources]
    edges = np.unique(np.concatenate([grid, *marks]))
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * [1 - 3**-0.5, 1 + 3**-0.5]).ravel(), np.repeat(half, 2)
