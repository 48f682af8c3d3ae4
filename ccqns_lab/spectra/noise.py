"""The form of a fitted spectrum: a background plus lines."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.records import Estimate, Line
from ccqns_lab.spectra.background import Background
from ccqns_lab.spectra.cells import Cells
from ccqns_lab.spectra.lines import PEAK, Shape, causal_values, cell_means

# exp() of a wild trial step must stay finite.
_LARGEST_LOG = 60.0
_BLOCK = 2000


@dataclass(frozen=True, eq=False)
class Form:
    """Lays out a parameter vector: nuisance parameters, log S at the nodes, then three for each line."""

    nuisances: int
    background: Background
    shapes: tuple[Shape, ...] = ()

    @property
    def node_slice(self) -> slice:
        return slice(self.nuisances, self.nuisances + len(self.background.nodes))

    def line_slice(self, index: int) -> slice:
        first = self.node_slice.stop + 3 * index
        return slice(first, first + 3)

    def on_cells(self, values: Floats, cells: Cells, basis: Floats) -> tuple[Floats, Floats]:
        """The spectrum on the cells, and its derivatives by all but the nuisance parameters.

        `basis` is the background's at the cells' centres.
        """
        smooth = np.exp(np.minimum(basis @ values[self.node_slice], _LARGEST_LOG))
        lines = [
            cell_means(shape, values[self.line_slice(index)], cells.edges)
            for index, shape in enumerate(self.shapes)
        ]
        return smooth + sum(line[:, 2] for line in lines), np.hstack([smooth[:, None] * basis, *lines])

    def causal(self, values: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
        """S̃⁽⁺⁾(ω), and its derivatives by every parameter."""
        nodes, basis = values[self.node_slice], self.background.basis(omega)
        smooth = np.exp(basis @ nodes)
        blocks = [
            self.background.dispersion(part, nodes)
            for part in np.array_split(omega, 1 + len(omega) // _BLOCK)
        ]
        dispersion, by_node = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        lines = [
            causal_values(shape, values[self.line_slice(index)], omega)
            for index, shape in enumerate(self.shapes)
        ]
        slopes = [np.zeros((len(omega), self.nuisances)), smooth[:, None] * basis + 1j * by_node, *lines]
        return smooth + 1j * dispersion + sum(line[:, 2] for line in lines), np.hstack(slopes)

    def line(self, index: int, values: Floats, covariance: Floats) -> Line:
        part, shape = self.line_slice(index), self.shapes[index]
        center, fwhm, weight = abs(values[part][0]), *np.exp(values[part][1:])
        height = PEAK[shape] * weight / fwhm
        slopes = np.array([[1, 0, 0], [0, fwhm, 0], [0, -height, height], [0, 0, weight]])
        errors = np.sqrt(np.diag(slopes @ covariance[part, part] @ slopes.T))
        rows = zip((center, fwhm, height, weight), errors, ("rad/s", "rad/s", "1/s", "rad/s²"), strict=True)
        center_, fwhm_, height_, weight_ = (Estimate(float(v), float(e), unit) for v, e, unit in rows)
        return Line(center_, fwhm_, height_, weight_, shape)

    def lines(self, values: Floats, covariance: Floats) -> tuple[Line, ...]:
        """Largest weight first."""
        found = (self.line(index, values, covariance) for index in range(len(self.shapes)))
        return tuple(sorted(found, key=lambda line: -line.weight.value))
