"""The frequency cells on which spectra meet filters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ccqns_lab.core.arrays import Floats

_CELLS_PER_RESOLUTION = 6
_MOST_EVEN_CELLS = 700
_MOST_GROWING_CELLS = 1500
_TAIL = 1.06 ** np.arange(1, 80)


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells from 0 up. A spectrum is its mean on each, and the last one stands for all higher frequencies.

    Attributes:
        resolution: 2π over the longest train.
        top: The end of the band that the trains probe. Cells are fine up to here.
    """

    edges: Floats
    resolution: float
    top: float

    @classmethod
    def covering(cls, resolution: float, top: float) -> Cells:
        top = max(top, 4 * resolution)
        step = resolution / _CELLS_PER_RESOLUTION
        edges = step * np.arange(min(int(top / step) + 2, _MOST_EVEN_CELLS + 1))
        if edges[-1] < top:
            count = int(_MOST_EVEN_CELLS * np.log(top / edges[-1])) + 1
            if count > _MOST_GROWING_CELLS:
                # Data that span decades share the cells out evenly on a log scale.
                edges, count = edges[:150], _MOST_GROWING_CELLS + _MOST_EVEN_CELLS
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

    def share_out(self, omega: Floats, cumulative: Floats, total: float) -> Floats:
        """A filter's weight in each cell, from its weight below each `omega` and its total.

        What lies beyond the last `omega` is spread as 1/ω², the tail of any switching function.
        """
        below = np.interp(self.edges, omega, cumulative)
        below += (total - cumulative[-1]) * (1 - omega[-1] / np.maximum(self.edges, omega[-1]))
        below[-1] = total
        return np.diff(below)
