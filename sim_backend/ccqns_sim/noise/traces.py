"""Sampled noise traces, spread evenly over the directions that move the qubit most.

A trace is a quadratic spline on equal cells. Over cell k it is Σ_j spline_basis(u)[j]·trace[k + j], where u
runs from 0 to 1.

Gaussian traces are cut from one long Fourier record. Each then has its components along a few leading
directions replaced by a quasi-random point. That leaves its distribution as it was, so the choice of
directions changes the variance of an average and never its mean. A tone adds two directions, its
quadratures, and takes its phase from the same quasi-random point.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft
from scipy.special import ndtri

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.jit import compiled
from ccqns_sim.noise.channel import Channel, quadrature, total_density
from ccqns_sim.noise.plan import Plan
from ccqns_sim.timeline import Timeline

Singles = NDArray[np.float32]

MAX_BATCH = 512
MAX_REPLICATE = 4096
_DIRECTIONS = 32
# A record is this many trains long, so that it resolves slow noise and narrow lines.
_WINDOWS = 64
_RECORD_USES = 8
_BITS = 16


class Batch(NamedTuple):
    """Traces, kept as shapes @ points + rest, so that the stepper can form them a few rows at a time.

    Attributes:
        shapes: The leading directions in rad/s, shape (channels, cells + 2, directions).
        points: Each trace's step along them, shape (directions, traces).
        rest: Shape (channels, cells + 2, n). Its columns repeat from one n traces to the next.
    """

    shapes: Singles
    points: Singles
    rest: Singles

    @property
    def size(self) -> int:
        return self.points.shape[1]

    def traces(self) -> Singles:
        """Spline coefficients in rad/s, shape (channels, cells + 2, traces)."""
        return self.shapes @ self.points + np.tile(self.rest, self.size // self.rest.shape[-1])


def gathered(batches: Iterable[Batch], width: int) -> Iterator[Singles]:
    """The traces of equal batches, `width` at a time."""
    remaining = iter(batches)
    for first in remaining:
        group = [first, *islice(remaining, max(width // first.size - 1, 0))]
        traces = np.concatenate([batch.traces() for batch in group], axis=-1)
        yield from (traces[..., start : start + width] for start in range(0, traces.shape[-1], width))


def spline_basis(u: ArrayLike) -> Floats:
    """The three quadratic B-splines that overlap a cell, along a new last axis."""
    u = np.asarray(u)
    return np.stack([(1 - u) ** 2 / 2, 0.5 + u * (1 - u), u**2 / 2], axis=-1)


class TraceSampler:
    """Draws a plan's sampled noise.

    Args:
        probes: Linear functionals of a trace, shape (channels, n, cells + 2), scaled by how much they matter.
    """

    def __init__(self, plan: Plan, timeline: Timeline, probes: Floats) -> None:
        self._channels = plan.sampled
        self._step = timeline.cycle / plan.cells
        self._length = plan.cells * timeline.repetitions + 2
        self._window = fft.next_fast_len(self._length, real=True)
        power = np.array(
            [_bin_power(channel, self._step, _WINDOWS * self._window) for channel in self._channels]
        )
        self._amplitudes = np.repeat(np.sqrt(power / 4), 2, axis=1).astype(np.float32)
        self._amplitudes[:, [0, -2]] *= 2
        self._readers, self._shapes = _leading_directions(probes, power)
        tones = [(index, tone) for index, channel in enumerate(self._channels) for tone in channel.tones]
        quadratures = np.zeros((len(self._channels), self._length, 2, len(tones)), dtype=np.float32)
        for column, (index, tone) in enumerate(tones):
            quadratures[index, :, :, column] = tone.quadratures(self._step, self._length)
        self._tones = len(tones)
        self._fixed = {
            row: math.pi * tone.phase_pi for row, (_, tone) in enumerate(tones) if tone.phase_pi is not None
        }
        self._shapes = np.concatenate([self._shapes, *quadratures.transpose(2, 0, 1, 3)], axis=-1)

    def replicate(self, rng: np.random.Generator, size: int) -> Iterator[Batch]:
        """Batches of `size` traces in all, a power of two. They are dependent; their mean is unbiased."""
        windows = min(size, _WINDOWS)
        batch = windows if any(channel.non_gaussian for channel in self._channels) else min(size, MAX_BATCH)
        dimensions = self._tones + _DIRECTIONS
        shift = rng.integers(1 << _BITS, size=(dimensions, 1), dtype=np.uint16)
        phases, digits = np.split(sobol_points(dimensions)[:, :size] ^ shift, [self._tones])
        for first in range(0, size, batch):
            # What the leading directions leave matters little, so it is drawn less often.
            if first % (_RECORD_USES * windows) == 0:
                rest = self._gaussian(rng, windows)
                drawn = self._readers @ rest.reshape(-1, windows)
            steps = _steps(digits[:, first : first + batch], _normal_quantiles(), drawn)
            if self._tones:
                angles = phases[:, first : first + batch] * np.float32(math.tau / 2**_BITS)
                for row, phase in self._fixed.items():
                    angles[row] = phase
                steps = np.vstack([steps, np.cos(angles), np.sin(angles)])
            yield Batch(self._shapes, steps, self._with_non_gaussian(rng, rest))

    def _gaussian(self, rng: np.random.Generator, windows: int) -> Singles:
        # Looking up quantiles is several times quicker than the generator's own normal numbers.
        draws = rng.bit_generator.random_raw(self._amplitudes.size // 4 + 1).view(np.uint16)
        parts = _scaled_normals(draws, _normal_quantiles(), self._amplitudes)
        record = fft.irfft(parts.view(np.complex64), norm="forward", overwrite_x=True)
        spread = record.reshape(len(parts), _WINDOWS, -1)[:, :: _WINDOWS // windows, : self._length]
        return np.ascontiguousarray(spread.transpose(0, 2, 1))

    def _with_non_gaussian(self, rng: np.random.Generator, gaussian: Singles) -> Singles:
        traces = gaussian
        for index, channel in enumerate(self._channels):
            for source in channel.non_gaussian:
                from scipy.ndimage import spline_filter1d

                traces = traces.copy()
                samples = source.samples(rng, self._step, traces[index].shape)
                traces[index] += spline_filter1d(samples, order=2, axis=0)
        return traces


@compiled(nogil=True)
def _scaled_normals(draws: NDArray[np.uint16], quantiles: Singles, amplitudes: Singles) -> Singles:
    flat = amplitudes.ravel()
    scaled = np.empty_like(flat)
    for index in range(flat.size):
        scaled[index] = quantiles[draws[index]] * flat[index]
    return scaled.reshape(amplitudes.shape)


@compiled(nogil=True)
def _steps(digits: NDArray[np.uint16], quantiles: Singles, drawn: Singles) -> Singles:
    """From where each window lies along the leading directions, to the quasi-random points."""
    steps, windows = np.empty(digits.shape, np.float32), drawn.shape[1]
    for row in range(len(steps)):
        for first in range(0, digits.shape[1], windows):
            for window in range(windows):
                steps[row, first + window] = quantiles[digits[row, first + window]] - drawn[row, window]
    return steps


def _bin_power(channel: Channel, step: float, samples: int) -> Floats:
    """The variance of spline coefficients in each frequency bin of a record, from 0 to Nyquist."""
    bins = samples // 2
    spacing = math.pi / (step * bins)
    nodes, weights = quadrature(channel.gaussian, spacing * np.arange(bins + 1.0))
    power = weights / math.pi * np.maximum(total_density(channel.gaussian, nodes) - channel.floor, 0.0)
    # Sharing by ω² between two bins keeps the variance and its curvature in time, however slow the noise.
    position = nodes / spacing
    below = np.minimum(position.astype(int), bins - 1)
    upper = power * (position**2 - below**2) / (2 * below + 1)
    binned = np.bincount(below, power - upper, bins + 1) + np.bincount(below + 1, upper, bins + 1)
    return binned / np.sinc(np.arange(bins + 1) / samples) ** 6


def _leading_directions(probes: Floats, power: Floats) -> tuple[Singles, Singles]:
    """The probes' principal components: rows that read each as a unit normal, and the traces they imply."""
    length = probes.shape[-1]
    size = fft.next_fast_len(2 * length, real=True)
    correlation = (
        fft.dct(power, type=1)[:, :length] + power[:, :1] + power[:, -1:] * (-1) ** np.arange(length)
    )
    one_sided = correlation / 2 * np.where(np.arange(length), 2, 1)
    responses = fft.irfft(fft.rfft(probes, size) * fft.rfft(one_sided, size).real[:, None], size)[
        ..., :length
    ]
    variances, vectors = np.linalg.eigh(probes @ responses.transpose(0, 2, 1))
    leading = np.argsort(-variances, axis=None)[:_DIRECTIONS]
    leading = leading[variances.flat[leading] > 1e-8 * max(variances.max(), 1e-8)]
    readers, shapes = np.zeros((2, _DIRECTIONS, len(probes), length), dtype=np.float32)
    for row, (channel, mode) in enumerate(zip(*np.unravel_index(leading, variances.shape), strict=True)):
        vector = vectors[channel, :, mode] / math.sqrt(variances[channel, mode])
        readers[row, channel], shapes[row, channel] = vector @ probes[channel], vector @ responses[channel]
    return readers.reshape(_DIRECTIONS, -1), np.ascontiguousarray(shapes.transpose(1, 2, 0))


@cache
def sobol_points(dimensions: int) -> NDArray[np.uint16]:
    """The first MAX_REPLICATE points, shape (dimensions, points), in units of 2⁻¹⁶."""
    # Slow to import, and solved noise does without it.
    from scipy.stats import qmc

    points = np.empty((dimensions, MAX_REPLICATE), dtype=np.uint16)
    # Seeded results depend on the natural order of the points; scipy gives them in Gray-code order.
    index = np.arange(MAX_REPLICATE)
    points[:, index ^ index >> 1] = qmc.Sobol(dimensions, scramble=False).random(MAX_REPLICATE).T * 2**_BITS
    return points


@cache
def _normal_quantiles() -> Singles:
    quantiles = ndtri((np.arange(1 << _BITS) + 0.5) / (1 << _BITS))
    return (quantiles / quantiles.std()).astype(np.float32)
