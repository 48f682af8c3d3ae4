"""The frequency bins on which spectra meet filters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ccqns_lab.core.arrays import Floats

_BINS_PER_RESOLUTION = 6
_MOST_EVEN_BINS = 700
_MOST_GROWING_BINS = 1500
_TAIL = 1.06 ** np.arange(1, 80)


@dataclass(frozen=True, eq=False)
class FrequencyBins:
    """Bins from 0 up. A spectrum is its mean on each, and the last one stands for all higher frequencies.

    Attributes:
        resolution: 2π over the longest train.
        top: The end of the band that the trains probe. FrequencyBins are fine up to here.
    """

    edges: Floats
    resolution: float
    top: float

    @classmethod
    def covering(cls, resolution: float, top: float) -> FrequencyBins:
        top = max(top, 4 * resolution)
        step = resolution / _BINS_PER_RESOLUTION
        edges = step * np.arange(min(int(top / step) + 2, _MOST_EVEN_BINS + 1))
        if edges[-1] < top:
            count = int(_MOST_EVEN_BINS * np.log(top / edges[-1])) + 1
            if count > _MOST_GROWING_BINS:
                # Data that span decades share the bins out evenly on a log scale.
                edges, count = edges[:150], _MOST_GROWING_BINS + _MOST_EVEN_BINS
            edges = np.append(edges, np.geomspace(edges[-1], top, count + 1)[1:])
        return cls(np.append(edges, edges[-1] * _TAIL), resolution, top)

    @cached_property
    def centres(self) -> Floats:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    def width_at(self, omega: float) -> float:
        return float(self.widths[min(int(self.edges.searchsorted(omega, "right")), len(self.widths)) - 1])

    def integrate(self, kernel: Floats, low: Floats, high: Floats) -> Floats:
        """`kernel` applied to spectra that are 1 between each `low` and `high`, shape (rows, boxes)."""
        return self.between(
            running_sums(kernel[:, : self.edges.searchsorted(high.max(), "right")]), low, high
        )

    def between(self, running: Floats, low: Floats, high: Floats) -> Floats:
        """The same from a kernel's `running_sums`."""
        place = np.interp([low, high], self.edges, np.arange(len(self.edges)))
        index = np.minimum(place.astype(int), len(self.widths) - 1)
        # Each end takes the running sum at its bin, less the part of that bin that lies past it.
        past, boxes = 1 + index - place, np.arange(len(low))
        weights = np.concatenate(
            [past[0] - 1, -past[0] * (index[0] > 0), 1 - past[1], past[1] * (index[1] > 0)]
        )
        ends = np.concatenate([index[0], index[0] - 1, index[1], index[1] - 1]).clip(0)
        return (sparse.csr_array((weights, (np.tile(boxes, 4), ends)), (len(low), len(running))) @ running).T

    def share_out(self, omega: Floats, cumulative: Floats, total: float) -> Floats:
        """A filter's weight in each bin, from its weight below each `omega` and its total.

        What lies beyond the last `omega` is spread as 1/ω², the tail of any switching function.
        """
        below = np.interp(self.edges, omega, cumulative)
        below += (total - cumulative[-1]) * (1 - omega[-1] / np.maximum(self.edges, omega[-1]))
        below[-1] = total
        return np.diff(below)


def running_sums(kernel: Floats) -> Floats:
    """Over the bins, shape (bins, rows)."""
    running = np.array(kernel.T, order="C")
    return np.cumsum(running, axis=0, out=running)
