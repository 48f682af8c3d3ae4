"""The noise traces of two qubits, cut from one record so that shared processes keep their delay."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_sim.device import Device
from ccqns_sim.engines.frame import toggling_frame
from ccqns_sim.engines.magnus import magnus_weights, slow_probes
from ccqns_sim.noise.channel import Channel, channels_of, quadrature
from ccqns_sim.noise.gaussian import Tabulated, White
from ccqns_sim.noise.markov import Lorentzian
from ccqns_sim.noise.plan import Plan
from ccqns_sim.noise.resolution import choose_cells, total_turn
from ccqns_sim.noise.source import Source
from ccqns_sim.noise.traces import Batch, TraceSampler
from ccqns_sim.pair.device import PairDevice, SharedNoise
from ccqns_sim.timeline import Timeline

# A delay cannot be a Lindblad term, so shared noise is sampled up to where its tail adds at most this.
_TAIL_ERROR = 3e-3
# A Kaiser-windowed sinc of so many taps on each side shifts to 10⁻³, up to 0.7 of the Nyquist frequency.
_TAPS, _KAISER = 8, 7.0
# ZZ turns by at most this angle in one cell.
ZZ_PER_CELL = 0.04
_FLAT_TO_HZ = 1e13


class PairNoise:
    """Both qubits' noise over two timelines of one cycle each, on one grid of cells.

    Attributes:
        plans: Each qubit's channels. Those of the shared processes come first.
    """

    def __init__(self, pair: PairDevice, timelines: Sequence[Timeline]) -> None:
        self.devices, self.timelines, duration = pair.qubits, timelines, timelines[0].duration
        # An engine needs something to sample on each qubit.
        shared = pair.shared or (SharedNoise(noise=Lorentzian(level_per_s=0.0, cutoff_hz=1 / duration)),)
        channels, cells = [], max(abs(pair.zz) * duration / ZZ_PER_CELL, 1.0)
        for qubit, (own, timeline) in enumerate(zip((pair.qubit0, pair.qubit1), timelines, strict=True)):
            common = [_channel(each.on(qubit)) for each in shared]
            alone = channels_of(own, timeline)
            needed, floors = choose_cells(self.devices[qubit], [*common, *alone], timeline, 1.0)
            for channel, floor in zip(alone, floors[len(common) :], strict=True):
                channel.floor, channel.white = floor, channel.white + floor
            cells = max(cells, needed, _cells_for_tails(self.devices[qubit], common, timeline))
            channels.append([*common, *alone])
        self.cells = math.ceil(cells)
        self.plans = [_plan(channel, self.cells) for channel in channels]
        self.frames = [
            toggling_frame(*each, self.cells) for each in zip(self.devices, timelines, strict=True)
        ]
        self.weights = [magnus_weights(*each) for each in zip(self.frames, self.plans, strict=True)]

        step, count = duration / self.cells, len(shared)
        delays = [each.delay_ns * 1e-9 / step for each in shared]
        margin = math.ceil(max(map(abs, delays))) + _TAPS
        length = self.cells + 2 * margin
        caps.require_at_most("The number of time steps of a pair's noise", length, caps.NOISE_STEPS)
        first, second = (plan.sampled for plan in self.plans)
        self._rows = [np.arange(len(first)), np.r_[:count, len(first) : len(first) + len(second) - count]]
        prompt = _reader(margin, self.cells + 2, length + 2)
        late = [_reader(margin - delay, self.cells + 2, length + 2) for delay in delays]
        self._readers = [[prompt] * len(first), late + [prompt] * (len(second) - count)]
        probes = []
        for qubit in range(2):
            own_probes = slow_probes(self.weights[qubit], self.frames[qubit].net, timelines[qubit])
            probes.append(np.zeros((len(first) + len(second) - count, own_probes.shape[1], length + 2)))
            probes[-1][self._rows[qubit]] = [
                a @ b for a, b in zip(own_probes, self._readers[qubit], strict=True)
            ]
        record = Timeline(PulseSequence("record", length * step))
        self._sampler = TraceSampler(_plan([*first, *second[count:]], length), record, np.hstack(probes))

    def replicate(self, rng: np.random.Generator, size: int) -> Iterator[list[Batch]]:
        """Batches of `size` traces in all, one for each qubit."""
        for shapes, points, rest in self._sampler.replicate(rng, size):
            yield [Batch(self._cut(shapes, q), points, self._cut(rest, q)) for q in range(2)]

    def _cut(self, record: np.ndarray, qubit: int) -> np.ndarray:
        parts = zip(self._readers[qubit], record[self._rows[qubit]], strict=True)
        return np.stack([reader @ part for reader, part in parts])


def _plan(channels: list[Channel], cells: int) -> Plan:
    return Plan(channels, np.zeros(1), [np.zeros((1, 1))] * len(channels), cells)


def _channel(source: Source) -> Channel:
    if isinstance(source, White):
        levels = (source.level_per_s,) * 2
        source = Tabulated(frequency_hz=(0.0, _FLAT_TO_HZ), level_per_s=levels).model_copy(
            update={"axis": source.axis}
        )
    return replace(Channel(source.axis, False, 2 * math.hypot(*source.axis)), sources=[source])


def _cells_for_tails(device: Device, channels: Sequence[Channel], timeline: Timeline) -> float:
    """Noise far above the drive acts in proportion to the angle turned, and as 1/ω²."""
    grid = np.geomspace(1, 100 * caps.NOISE_STEPS, 400) * math.pi / timeline.duration
    missed = np.zeros(len(grid))
    for channel in channels:
        for source in channel.gaussian:
            nodes, widths = quadrature([source], grid)
            above = np.append(np.cumsum((widths * source.density(nodes) / nodes**2)[::-1])[::-1], 0)
            missed += channel.gain**2 * above[nodes.searchsorted(grid)]
    enough = missed * total_turn(device, timeline) / math.pi <= _TAIL_ERROR
    return float(grid[enough.argmax()]) * timeline.duration / math.pi


def _reader(start: float, count: int, length: int) -> sparse.csr_array:
    """Takes a record to `count` of its values from the place `start` on, which may lie between two."""
    whole, taps = math.floor(start), np.arange(1 - _TAPS, _TAPS + 1)
    distance = taps - (start - whole)
    weights: Floats = np.sinc(distance) * np.i0(_KAISER * np.sqrt(1 - (distance / _TAPS) ** 2))
    kept = np.abs(weights) > 1e-9
    return sparse.diags_array(
        list(weights[kept] / weights.sum()),
        offsets=whole + taps[kept],
        shape=(count, length),
        dtype=np.float32,
    ).tocsr()
