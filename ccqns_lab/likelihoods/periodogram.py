"""Welch periodograms of a series at several rates, with what each expects of a spectrum.

Each rate averages the samples into cells, and serves about a decade. Empty cells have no weight, and the
expectation holds the leakage that this causes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.likelihoods.demodulation import FEWEST_VALUES, Series
from ccqns_lab.spectra.bins import FrequencyBins

_SEGMENT, DECIMATION, LOWEST_BIN = 256, 8, 4
_LONGEST_GAP, _LEAST_FILLED = 16, 0.5
_OVERSAMPLING, _MASKS, _IMAGES = 8, 16, 2
# Under a Hann window, a mean over bins, and one over half-overlapping segments, gain this much variance.
BIN_CORRELATION, _SEGMENT_CORRELATION = 1.944, 1.056


@dataclass(frozen=True, eq=False)
class Periodogram:
    """Pairs of bins at one rate.

    Attributes:
        density: Two-sided, in 1/s. It follows a gamma distribution of this `shape`.
        period: Of the samples. A cell is `size` of them long, and they cover `span` of these.
        white: What a unit of white noise on the samples adds to the density.
        windows: Each pair's response to e^{iωt} at even steps of ω up to the cells' rate, over
            sin²(ω·cell/2).
    """

    omega: Floats
    density: Floats
    shape: float
    period: float
    size: int
    span: float
    white: float
    windows: Floats

    def kernel(self, bins: FrequencyBins, wait: float) -> Floats:
        """Takes a spectrum on the bins, up to the samples' Nyquist frequency, to the expected density."""
        cell, steps = self.period * self.size, self.windows.shape[1]
        top, step = min(np.pi / self.period, _IMAGES * 2 * np.pi / cell), 2 * np.pi / cell / steps
        edges = np.union1d(np.append(np.arange(0, top, step), top), bins.edges[bins.edges < top])
        omega, half = (edges[1:] + edges[:-1]) / 2, (edges[1:] + edges[:-1]) * self.period / 4
        passed = np.sin(self.span * half) / (self.span * np.sin(half)) * np.sinc(omega * wait / (2 * np.pi))
        weights = np.diff(edges) * cell / np.pi * (passed * np.sin(omega * cell / 2)) ** 2
        lower, share = np.divmod(omega / step, 1)
        rows, columns = (
            np.append(lower, lower + 1).astype(int) % steps,
            np.tile(bins.edges.searchsorted(omega) - 1, 2),
        )
        shares = np.append(weights * (1 - share), weights * share)
        return self.windows @ sparse.csr_array((shares, (rows, columns)), (steps, len(bins.widths)))


class Rate(NamedTuple):
    """Samples that are averaged into cells of `size` periods, and cut into segments under a Hann window.

    Attributes:
        transforms: Of each series, shape (series, segments, length). Their squares are densities over a cell.
        repeats: How many independent segments these are worth.
        cells: How many are filled. Their samples cover `span` periods of each.
        white: What a unit of white noise on the samples adds to the density.
    """

    size: int
    tapers: Floats
    transforms: Complexes
    repeats: float
    cells: int
    span: float
    white: float


def rates(values: Floats, places: np.ndarray, size: int) -> Iterator[Rate]:
    """From cells of this size on, ever slower.

    The rows of `values` are series with samples at these places.
    """
    values = values - values.mean(axis=1, keepdims=True)
    while places[-1] // size + 1 >= FEWEST_VALUES:
        cells, first, counts = np.unique(places // size, return_index=True, return_counts=True)
        if (segments := _segments(cells)) is not None:
            found, masks = segments
            tapers = masks * np.sin(np.pi * (np.arange(masks.shape[1]) + 0.5) / masks.shape[1]) ** 2
            tapers /= np.linalg.norm(tapers, axis=1, keepdims=True)
            cut = (np.add.reduceat(values, first, axis=1) / counts)[:, found]
            cut -= (tapers * cut).sum(axis=-1, keepdims=True) / tapers.sum(axis=-1, keepdims=True)
            # Segments that overlap by more than half add nothing.
            count = min(len(masks), max(2 * len(cells) / masks.sum(axis=1).mean() - 1, 1))
            repeats = (1 + (count - 1) / _SEGMENT_CORRELATION) * float(masks.mean())
            span, white = np.mean(places[first + counts - 1] - places[first] + 1), size * np.mean(1 / counts)
            yield Rate(size, tapers, fft.rfft(tapers * cut), repeats, len(cells), float(span), float(white))
        size *= DECIMATION


def periodograms(series: Series) -> Iterator[Periodogram]:
    """From the highest frequencies down. Shots are taken in cells that hold both quadratures."""
    (period, places), ceiling = on_even_grid(series.times), np.inf
    for rate in rates(series.values[None], places, series.cell):
        length, cell = rate.tapers.shape[1], rate.size * period
        step = 2 * np.pi / (length * cell)
        lowest, highest = LOWEST_BIN if length == _SEGMENT else 1, min(ceiling / step, length / 2)
        if (indices := np.arange(lowest, highest - 1, 2).astype(int)).size:
            both = np.stack([indices, indices + 1])
            density = cell * (np.abs(rate.transforms[0][:, both]) ** 2).mean(axis=(0, 1))
            shape, windows = 2 / BIN_CORRELATION * rate.repeats, _windows(rate.tapers, both)
            yield Periodogram(
                (indices + 0.5) * step, density, shape, period, rate.size, rate.span, rate.white, windows
            )
            ceiling = indices[0] * step


def on_even_grid(times: Floats) -> tuple[float, np.ndarray]:
    """A period, and each sample's place in such periods."""
    intervals = np.diff(times)
    usual = np.abs(intervals / np.median(intervals) - 1) < 0.3
    if usual.mean() > 0.5:
        period = float(intervals[usual].mean())
        return period, np.append(0, np.cumsum(np.round(intervals / period))).astype(np.int64)
    period = 3 * float(np.median(intervals))
    return period, ((times - times[0]) / period).astype(np.int64)


def _segments(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Stretches of one length that overlap by half: their indices in `cells`, and which are filled."""
    cuts = np.flatnonzero(np.diff(cells) > _LONGEST_GAP)
    starts, ends = cells[np.append(0, cuts + 1)], cells[np.append(cuts, -1)] + 1
    runs = np.sort(ends - starts)
    length = int(min(runs[np.cumsum(runs).searchsorted(runs.sum() / 4)], _SEGMENT))
    if length < FEWEST_VALUES:
        return None
    firsts = [
        np.linspace(start, end - length, 1 + round(2 * (end - start - length) / length)).astype(np.int64)
        for start, end in zip(starts, ends, strict=True)
        if end - start >= length
    ]
    wanted = np.concatenate(firsts)[:, None] + np.arange(length)
    found = cells.searchsorted(wanted).clip(max=len(cells) - 1)
    masks = cells[found] == wanted
    kept = masks.mean(axis=1) >= _LEAST_FILLED
    return (found[kept], masks[kept]) if kept.any() else None


def _windows(tapers: Floats, both: np.ndarray) -> Floats:
    """Of the pairs of bins whose indices are the columns of `both`."""
    steps, windows = _OVERSAMPLING * tapers.shape[1], np.zeros(1)
    sampled, counts = np.unique(tapers[:: 1 + len(tapers) // _MASKS], axis=0, return_counts=True)
    for transform, count in zip(fft.fft(sampled, steps), counts, strict=True):
        at_bins, grid = _OVERSAMPLING * both[..., None], np.arange(steps)
        response = transform[(at_bins - grid) % steps] - transform[at_bins] / transform[0] * transform[-grid]
        windows = windows + count / counts.sum() * (np.abs(response) ** 2).mean(axis=0)
    windows = (
        (windows + windows[:, -np.arange(steps)])[:, 1:]
        / 2
        / np.sin(np.pi * np.arange(1, steps) / steps) ** 2
    )
    return np.column_stack([windows[:, 0], windows])
