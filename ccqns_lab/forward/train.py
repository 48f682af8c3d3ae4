"""How one train's Bloch map depends on the spectrum, the detuning, relaxation and the drive amplitude."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import expm

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.control.frame import CycleFrames, cycle_starts, rotation_y
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.spectra.bins import FrequencyBins

_STEPS_PER_TURN = 20
_FEWEST_STEPS = 1024
# A longer train has reached its steady decay rate, so its first part is scaled up.
_MOST_STEPS = 1 << 17
OVERSAMPLING = 8
# Up to this T/T1, the second order in 1/T1 is below 10⁻⁴.
_SLIGHT_RELAXATION = 0.03
# Past this exponent nothing of the state is left, and the map's logarithm would be lost in rounding.
_STRONGEST_DECAY = 6.0
_RELAXATION_PARTS = 32
_GAUSS_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
# The integral from a panel's start to each node, as shares of the two nodes' weighted values.
_GAUSS_PARTIALS = 0.5 + np.array([[0, -1], [1, 0]]) / np.sqrt(3)

CROSS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1)
"""CROSS[a] @ r is the cross product of the unit vector a with r."""


def sharpen(step_means: Floats) -> Floats:
    """Undo, to second order, the loss at high frequency that averaging over a step causes. Shape (3, n)."""
    padded = np.pad(step_means, ((0, 0), (1, 1)), mode="edge")
    return step_means - np.diff(padded, 2) / 24


def generator_of(overlaps: Floats) -> Floats:
    """4∫∫C [y(t1)]×[y(t2)]× from ∫∫C y(t1) y(t2)ᵀ, both of shape (3, 3, bins)."""
    return 4 * (overlaps.transpose(1, 0, 2) - np.eye(3)[..., None] * np.trace(overlaps))


def turns_of(sequence: PulseSequence) -> float:
    """Full turns of the Bloch vector in one cycle, whatever their sense."""
    return sum(abs(pulse.area) for pulse in sequence.pulses) / (2 * np.pi)


def _ordered_integral(weighted: Floats, starts: Floats) -> Floats:
    """∫∫_{t1>t2} y(t1) y(t2)ᵀ from one cycle's weighted Gauss nodes and each cycle's first rotation."""
    panels = weighted.reshape(-1, 2, 3)
    areas = panels.sum(axis=1)
    running = (np.cumsum(areas, axis=0) - areas)[:, None] + _GAUSS_PARTIALS @ panels
    within = starts.transpose(0, 2, 1) @ (weighted.T @ running.reshape(-1, 3)) @ starts
    cycles = areas.sum(axis=0) @ starts
    return within.sum(axis=0) + cycles.T @ (np.cumsum(cycles, axis=0) - cycles)


class _Nodes(NamedTuple):
    """Gauss nodes over one cycle, which serve every detuning.

    Attributes:
        frames: At the nodes, and then at the cycle's end.
        areas: The drive's, shared out among the nodes.
        firsts: The first node of each even step.
    """

    frames: CycleFrames
    weights: Floats
    drive: Complexes
    areas: Complexes
    firsts: np.ndarray


@lru_cache(maxsize=64)
def _nodes(sequence: PulseSequence) -> _Nodes:
    steps = round(max(48, _STEPS_PER_TURN * turns_of(sequence), _FEWEST_STEPS / sequence.repetitions))
    edges = np.linspace(0, sequence.cycle, steps + 1)
    knots = np.union1d(edges, sequence.knots(6))
    lengths = np.diff(knots)
    times = (knots[:-1, None] + lengths[:, None] * _GAUSS_NODES).ravel()
    return _Nodes(
        CycleFrames(sequence, np.append(times, sequence.cycle)),
        np.repeat(lengths / 2, 2),
        sequence.drive(times),
        np.repeat(np.diff(sequence.drive_area(knots)) / 2, 2),
        2 * knots.searchsorted(edges[:-1]),
    )


@dataclass(frozen=True, eq=False)
class Train:
    """A train in the toggling frame of its drive, which includes a static detuning and an amplitude error.

    Attributes:
        rotation: The Bloch map without noise.
        control: One channel's y(t), averaged over even steps of length `step`, shape (3, n).
        stretch: The train's length over the length that `control` covers. 1 unless it is very long.
        area: ∫y dt.
        moment: ∫y yᵀ dt.
        ordered: ∫∫_{t1>t2} y(t1) y(t2)ᵀ over the part that `control` covers.
        drive: The drive's own area as a vector in this frame, which an amplitude error scales.
    """

    sequence: PulseSequence
    rotation: Floats
    control: Floats
    step: float
    stretch: float
    area: Floats
    moment: Floats
    ordered: Floats
    drive: Floats

    @classmethod
    def of(
        cls,
        sequence: PulseSequence,
        channel: Channel = DEPHASING,
        *,
        detuning: float = 0.0,
        amplitude_error: float = 0.0,
    ) -> Train:
        nodes, gain = _nodes(sequence), 1 + amplitude_error
        frames = nodes.frames(detuning, gain)
        frames, starts = frames[:-1], cycle_starts(sequence, frames[-1])
        sensitivity = channel.sensitivity(frames, gain * nodes.drive)
        weighted = sensitivity * nodes.weights[:, None]
        by_step = np.add.reduceat(weighted, nodes.firsts)
        drive = nodes.areas.real @ frames[:, 0] + nodes.areas.imag @ frames[:, 1]
        each, step = starts[:-1], sequence.cycle / len(by_step)
        kept = min(sequence.repetitions, max(_MOST_STEPS // len(by_step), 1))
        return cls(
            sequence=sequence,
            rotation=rotation_y(-sequence.phi_r) @ starts[-1],
            control=(by_step @ each[:kept]).reshape(-1, 3).T / step,
            step=step,
            stretch=sequence.repetitions / kept,
            area=by_step.sum(axis=0) @ each.sum(axis=0),
            moment=(each.transpose(0, 2, 1) @ (sensitivity.T @ weighted) @ each).sum(axis=0),
            ordered=_ordered_integral(weighted, each[:kept]),
            drive=drive @ each.sum(axis=0),
        )

    def coarse_control(self, steps: int) -> Floats:
        """y(t) on fewer steps, shape (3, steps), with what averaging loses put back."""
        count, running = self.control.shape[1], np.pad(np.cumsum(self.control, axis=1), ((0, 0), (1, 0)))
        edges = np.linspace(0, count, steps + 1)
        return sharpen(
            np.diff([np.interp(edges, np.arange(count + 1), row) for row in running]) * steps / count
        )

    def weight_quantile(self, share: float) -> float:
        """The frequency below which this share of the filter's weight lies."""
        omega, cumulative = self._cumulative
        return float(np.interp(share * np.trace(self.moment) / 2, np.trace(cumulative), omega))

    def kernel(self, bins: FrequencyBins) -> Floats:
        """K of shape (3, 3, bins), such that the Bloch map's logarithm is K @ S at second order.

        𝒢 = 4∫∫_{t1>t2} C(t1 − t2) [y(t1)]×[y(t2)]×, with C(τ) = (1/π)∫₀^∞ S(ω) cos(ωτ) dω. The time
        ordering brings in Im S̃⁽⁺⁾, so causality holds by construction.
        """
        omega, cumulative = self._cumulative
        overlaps = np.zeros((3, 3, len(bins.widths)))
        for a, b in product(self.axes, repeat=2):
            overlaps[a, b] = bins.share_out(omega, cumulative[a, b], self.moment[a, b] / 2)
        return generator_of(overlaps)

    def static_generators(self) -> Floats:
        """The affine generator of a unit of each of the `STATIC_PARAMETERS`, shape (4, 4, 4).

        For dephasing only.
        """
        generators = np.zeros((4, 4, 4))
        generators[0, :3, :3] = np.tensordot(self.area, CROSS, 1)
        generators[1, :3, :3] = -(self.sequence.duration * np.eye(3) + self.moment) / 2
        generators[1, :3, 3] = self.area
        generators[2, :3, :3] = np.tensordot(self.drive, CROSS, 1)
        generators[3, :3, :3] = 4 * self.stretch * (self.ordered.T - np.eye(3) * np.trace(self.ordered))
        return generators

    def relaxation_beyond_first_order(self, rate: float, noise: Floats) -> Floats:
        """What the order in time adds to the generator of this 1/T1, shape (4, 4).

        Later decay shrinks what relaxation has moved. The `noise`'s 𝒢 counts as decay at an even rate.
        """
        if abs(rate) * self.sequence.duration < _SLIGHT_RELAXATION:
            return np.zeros((4, 4))
        # Relaxation at different times fails to commute only as far as y(t) has changed on average.
        starts = np.linspace(0, self.control.shape[1], _RELAXATION_PARTS, endpoint=False).astype(int)
        control, exposure = self.control.T, rate * self.step * self.stretch
        steps = np.zeros((len(control), 4, 4))
        steps[:, :3, :3], steps[:, :3, 3] = -(np.eye(3) + control[:, :, None] * control[:, None]) / 2, control
        parts = np.add.reduceat(steps, starts) * exposure
        decay = (noise + noise.T) / 2
        decay /= max(np.abs(decay).max() / _STRONGEST_DECAY, 1)
        parts[:, :3, :3] += np.multiply.outer(np.diff(starts, append=len(control)) / len(control), decay)
        whole = reduce(np.matmul, expm(parts[::-1]))
        values, vectors = np.linalg.eig(whole[:3, :3])
        logs, inverse = np.log(values + 0j), np.linalg.inv(vectors)
        generator = np.zeros((4, 4))
        generator[:3, :3] = (vectors * logs @ inverse).real
        generator[:3, 3] = (vectors * (logs / (values - 1)) @ inverse).real @ whole[:3, 3]
        return generator - parts.sum(axis=0)

    @cached_property
    def axes(self) -> np.ndarray:
        """The axes along which y(t) ever points."""
        return np.flatnonzero(np.abs(self.control).max(axis=1) > 1e-9)

    @cached_property
    def _cumulative(self) -> tuple[Floats, Floats]:
        """(1/π)∫₀^T R_ab(τ) sin(ωτ)/τ dτ up to the Nyquist frequency. R_ab(τ) = ∫y_a(t + τ) y_b(t) dt."""
        count = self.control.shape[1]
        size = fft.next_fast_len(2 * count, real=True)
        transforms = fft.rfft(sharpen(self.control[self.axes]), size)
        padded = fft.next_fast_len(OVERSAMPLING * count // 2, real=True) * 2
        advance = 2 * np.pi * fft.rfftfreq(padded)
        cumulative, pairs = np.zeros((3, 3, advance.size)), np.ix_(self.axes, self.axes)
        lagged = fft.irfft(transforms[:, None] * transforms.conj(), size)[..., :count]
        sines = -fft.rfft(lagged / np.append(np.inf, np.arange(1, count)), padded).imag
        # Steps hide the order of times within them. All that they miss lies at lags below one step.
        missed = self.ordered[pairs] / self.step**2 - lagged.sum(axis=-1) + lagged[..., 0] / 2
        cumulative[pairs] = sines + (lagged[..., 0] / 2 + missed)[..., None] * advance
        return advance / self.step, cumulative * (self.stretch * self.step / np.pi)
