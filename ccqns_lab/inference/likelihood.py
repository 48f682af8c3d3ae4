"""What a fit needs from its data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.spectra.cells import Cells


@dataclass(frozen=True, eq=False)
class Linear:
    """The data near one spectrum, in units of their standard errors.

    Attributes:
        residual: Measured less predicted, shape (rows,).
        by_nuisance: The prediction's derivatives, shape (rows, nuisances).
        lift: Turns `kernel @ spectra`, for k spectra, into the derivatives along them, shape (rows, k).
    """

    residual: Floats
    by_nuisance: Floats
    lift: Callable[[Floats], Floats]

    def jacobian(self, overlaps: Floats) -> Floats:
        """Derivatives by the nuisance parameters, then along the spectra with these `overlaps`."""
        return np.hstack([self.by_nuisance, self.lift(overlaps)])

    def only(self, rows: np.ndarray) -> "Linear":
        return Linear(self.residual[rows], self.by_nuisance[rows], lambda overlaps: self.lift(overlaps)[rows])


class Data(Protocol):
    """Measurements that see a spectrum through `kernel @ spectrum`, and a few nuisance parameters.

    Attributes:
        typical_resolution: 2π over the length of a typical train.
        most_lines: How many lines the data can tell apart. With more, any data would fit.
        nuisance_mean: With `nuisance_std`, the nuisance parameters' Gaussian prior.
    """

    cells: Cells
    typical_resolution: float
    most_lines: int
    nuisance_mean: Floats
    nuisance_std: Floats

    @property
    def kernel(self) -> Floats: ...

    def starts(self) -> Iterator[tuple[float, Floats]]:
        """White levels and nuisance parameters that roughly suit the data, the likeliest first."""

    def linearise(self, spectrum: Floats, nuisance: Floats) -> Linear: ...

    def refresh(self, spectrum: Floats, nuisance: Floats) -> None:
        """Update the weights, and whatever else is held fixed during a fit."""
