"""How a device's noise is treated over one timeline: solved as a Markov process, or sampled on a grid."""

import math
from dataclasses import dataclass, field

import numpy as np

from ccqns_lab import caps
from ccqns_lab.arrays import Floats
from ccqns_sim.device import Device
from ccqns_sim.noise.gaussian import White
from ccqns_sim.noise.markov import MAX_LEVELS, Markov, NonGaussian
from ccqns_sim.noise.source import Source, Vector
from ccqns_sim.timeline import Timeline

TIME_STEP_ERROR = 3e-4
"""What the grid of a sampled trace may change in an expectation value."""

_RADIANS_PER_CELL = 0.1
_DECAY_PER_CELL = 0.005
_PEAK_OVERSAMPLING = 2.5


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
    """

    axis: Vector
    through_bath: bool
    gain: float
    sources: list[Source] = field(default_factory=list)
    mean: float = 0.0
    white: float = 0.0
    floor: float = 0.0

    @property
    def gaussian(self) -> list[Source]:
        return [source for source in self.sources if not isinstance(source, NonGaussian)]

    @property
    def non_gaussian(self) -> list[NonGaussian]:
        return [source for source in self.sources if isinstance(source, NonGaussian)]


@dataclass(frozen=True)
class Plan:
    """The noise as the engines take it.

    Attributes:
        channels: One for each coupling operator.
        rates: The decay rate of each joint eigenfunction of the solved processes.
        values: For each channel, the matrix that multiplies those eigenfunctions by B.
        cells: The number of cells of a trace in one cycle, or 0 if nothing is sampled.
    """

    channels: list[Channel]
    rates: Floats
    values: list[Floats]
    cells: int

    @property
    def sampled(self) -> list[Channel]:
        return [channel for channel in self.channels if channel.sources and self.cells]


def plan_noise(device: Device, timeline: Timeline) -> Plan:
    """Solve the noise if it is all Markov and that is affordable; else sample it."""
    return _solved_plan(_channels(device), timeline) or sampled_plan(device, timeline)


def sampled_plan(device: Device, timeline: Timeline) -> Plan:
    channels = _channels(device)
    cells = _cells(device, channels, timeline)
    for channel in channels:
        channel.floor = _floor(channel.gaussian, math.pi * cells / timeline.cycle)
        channel.white += channel.floor
    return Plan(channels, np.zeros(1), [np.full((1, 1), channel.mean) for channel in channels], cells)


def total_density(sources: list[Source], omega: Floats) -> Floats:
    return sum((source.density(omega) for source in sources), np.zeros(omega.shape))


def quadrature(sources: list[Source], grid: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights that integrate these densities over the grid's span, however narrow their peaks."""
    marks = [np.clip(source.landmarks(), grid[0], grid[-1]) for source in sources]
    edges = np.unique(np.concatenate([grid, *marks]))
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * [1 - 3**-0.5, 1 + 3**-0.5]).ravel(), np.repeat(half, 2)


def _channels(device: Device) -> list[Channel]:
    bath_gain = math.hypot(*device.bath_qubit.coupling) if device.bath_qubit else 1.0
    channels: dict[tuple[Vector, bool], Channel] = {}
    for source in device.noise:
        key = source.axis, device.passes_bath(source)
        gain = 2 * math.hypot(*source.axis) * (bath_gain if key[1] else 1.0)
        channel = channels.setdefault(key, Channel(*key, gain))
        channel.mean += source.mean if channel.through_bath else 0.0
        if isinstance(source, White):
            channel.white += source.level_per_s
        else:
            channel.sources.append(source)
    return list(channels.values())


def _solved_plan(channels: list[Channel], timeline: Timeline) -> Plan | None:
    rates, values = np.zeros(1), [np.full((1, 1), channel.mean) for channel in channels]
    for index, channel in enumerate(channels):
        for source in channel.sources:
            if not isinstance(source, Markov):
                return None
            ladder = source.ladder(timeline.duration, channel.gain)
            if rates.size * ladder.rates.size > MAX_LEVELS:
                return None
            values = [np.kron(value, np.eye(ladder.rates.size)) for value in values]
            values[index] += np.kron(np.eye(rates.size), ladder.value)
            rates = np.add.outer(rates, ladder.rates).ravel()
    # Very fast noise would need tiny steps here, while a sampled trace takes it as white.
    return Plan(channels, rates, values, 0) if rates.max() * timeline.cycle < caps.TIME_STEPS / 8 else None


def _cells(device: Device, channels: list[Channel], timeline: Timeline) -> int:
    """The fewest cells a cycle, within a tenth, on which traces stand for the true noise."""
    knots = timeline.knots(4)
    areas = np.abs(np.diff(timeline.control.drive_area(knots)))
    field = float(np.linalg.norm(device.static_field))
    turn = 2 + timeline.repetitions * (areas.sum() + math.pi * len(timeline.kicks) + field * timeline.cycle)
    peak = max((source.highest_peak for channel in channels for source in channel.sources), default=0.0)
    decay = device.relaxation_rate + sum(channel.gain**2 / 2 * channel.white for channel in channels)
    rate = max(_PEAK_OVERSAMPLING * peak / math.pi, decay / _DECAY_PER_CELL, 8 / timeline.duration)
    cells = math.ceil(rate * timeline.cycle)
    while True:
        caps.require_at_most(
            "The number of time steps that resolve this noise", cells * timeline.repetitions, caps.NOISE_STEPS
        )
        if all(_resolves(channel, timeline.cycle / cells, turn, timeline.duration) for channel in channels):
            return cells
        cells = math.ceil(1.1 * cells)


def _resolves(channel: Channel, step: float, turn: float, duration: float) -> bool:
    nyquist = math.pi / step
    nodes, weights = quadrature(channel.sources, np.array([0.0, nyquist]))
    density = total_density(channel.sources, nodes)
    if channel.gain * step * math.sqrt(weights @ density / math.pi) > _RADIANS_PER_CELL:
        return False
    # Noise far above the drive acts in proportion to the angle turned, and as 1/ω².
    beyond, widths = quadrature(channel.sources, nyquist * np.geomspace(1, 100, 25))
    missed = np.abs(total_density(channel.sources, beyond) - _floor(channel.gaussian, nyquist))
    error = turn / math.pi * (widths @ (missed / beyond**2))
    # Samples of a non-Gaussian process fold its tail back, as white noise.
    folded = sum(source.variance * source.rate for source in channel.non_gaussian) * step**2 / 6
    return channel.gain**2 * (error + folded * duration / 2) <= TIME_STEP_ERROR


def _floor(sources: list[Source], nyquist: float) -> float:
    """The white level that stands in best for the noise above the Nyquist frequency."""
    beyond, widths = quadrature(sources, nyquist * np.geomspace(1, 100, 25))
    within, _ = quadrature(sources, np.linspace(0.0, nyquist, 9))
    level = np.average(total_density(sources, beyond), weights=widths / beyond**2)
    return float(min(level, total_density(sources, within).min()))
