"""How a device's noise is treated over one timeline: solved as a Markov process, or sampled on a grid."""

from dataclasses import dataclass

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_sim.device import Device
from ccqns_sim.noise.channel import Channel, channels_of
from ccqns_sim.noise.markov import MAX_LEVELS, Markov
from ccqns_sim.noise.resolution import choose_cells
from ccqns_sim.timeline import Timeline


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


def sampled_plan(device: Device, timeline: Timeline, *, survival: float = 1.0) -> Plan:
    """The plan that samples all noise but the white, for a Bloch vector that ends at most this long."""
    channels = channels_of(device, timeline)
    cells, floors = choose_cells(device, channels, timeline, survival)
    for channel, floor in zip(channels, floors, strict=True):
        channel.floor = floor
        channel.white += floor
    return Plan(channels, np.zeros(1), [np.full((1, 1), channel.mean) for channel in channels], cells)


def solved_plan(device: Device, timeline: Timeline) -> Plan | None:
    """The plan without sampling, if the noise is all Markov and that is affordable."""
    channels = channels_of(device, timeline)
    rates, values = np.zeros(1), [np.full((1, 1), channel.mean) for channel in channels]
    for index, channel in enumerate(channels):
        for source in channel.sources:
            if not isinstance(source, Markov):
                return None
            ladder = source.ladder(channel.exposure(timeline), channel.gain)
            if rates.size * ladder.rates.size > MAX_LEVELS:
                return None
            values = [np.kron(value, np.eye(ladder.rates.size)) for value in values]
            values[index] += np.kron(np.eye(rates.size), ladder.value)
            rates = np.add.outer(rates, ladder.rates).ravel()
    # Very fast noise would need tiny steps here, while a sampled trace takes it as white.
    return Plan(channels, rates, values, 0) if rates.max() * timeline.cycle < caps.TIME_STEPS / 8 else None
