"""The Bloch maps of a set of trains, with their derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import PREPARED_VECTORS
from ccqns_lab.forward.fourth_order import FourthOrder
from ccqns_lab.forward.train import Train
from ccqns_lab.spectra.cells import Cells

STATICS = ("detuning", "relaxation", "amplitude_error")
"""What acts on a train besides the spectrum: rad/s, 1/T1 in 1/s, and a relative error."""

_SIMPSON = np.array([1, 4, 2, 4, 2, 4, 2, 4, 1]) / 24
# The fourth-order term is held below this share of the second, past which the series means nothing.
_FOURTH_ORDER_CEILING = 0.5
_TRUNCATION, _TRUNCATION_ALONG_DRIVE, _BREAKDOWN_ERROR = 0.3, 2.5, 0.05


def cells_for(trains: Sequence[Train], *, resolution: float = np.inf, top: float = 0.0) -> Cells:
    """Cells that resolve these trains' filters, and at least the given resolution and band."""
    finest = 2 * np.pi / max(train.sequence.duration for train in trains)
    highest = 1.3 * max(train.weight_quantile(0.6) for train in trains)
    return Cells.covering(min(resolution, finest), max(top, highest))


class Response:
    """Affine Bloch maps R·exp(K·S + statics + 𝒢₄) of n trains, each of shape (3, 4).

    The frames R and kernels K hold the detuning and amplitude error of `frame` exactly, and a departure
    from them to first order. 𝒢₄ stays at its last value until `update_fourth_order`.
    """

    def __init__(self, trains: Sequence[Train], cells: Cells, frame: Floats | None = None) -> None:
        self.trains, self.cells = tuple(trains), cells
        self.frame = np.zeros(3) if frame is None else frame
        self.kernel = np.concatenate([train.kernel(cells).reshape(9, -1) for train in trains])
        self.rotations = np.stack([train.rotation for train in trains])
        self.static_generators = np.stack([train.static_generators() for train in trains])
        self.fourth = np.zeros((len(trains), 3, 3))

    @classmethod
    def at(
        cls, sequences: Sequence[PulseSequence], statics: Floats, cells: Cells, *, refine: bool = False
    ) -> "Response":
        """In the frames of these statics, on the cells, which `refine` adapts to the trains."""
        detuning, _, error = statics
        trains = [Train.of(each, detuning=detuning, amplitude_error=error) for each in sequences]
        if refine:
            cells = cells_for(trains, resolution=cells.resolution, top=cells.top)
        return cls(trains, cells, np.array([detuning, 0.0, error]))

    def update_fourth_order(self, spectrum: Floats) -> None:
        second = np.linalg.norm((self.kernel @ spectrum).reshape(-1, 9), axis=1)
        fourth = np.stack([term(spectrum) for term in self._fourth_orders])
        excess = np.linalg.norm(fourth, axis=(1, 2)) / (_FOURTH_ORDER_CEILING * second + 1e-300)
        self.fourth = fourth / np.hypot(1, excess)[:, None, None]

    @cached_property
    def _fourth_orders(self) -> list[FourthOrder]:
        return [FourthOrder(train, self.cells) for train in self.trains]

    def decays(self, spectrum: Floats) -> Floats:
        """Each train's decay exponent at second order: 2·T·S for white noise."""
        return -np.trace((self.kernel @ spectrum).reshape(-1, 3, 3), axis1=1, axis2=2) / 2

    def generators(self, spectrum: Floats, statics: Floats) -> Floats:
        """The logarithms of the toggling-frame maps, shape (n, 4, 4)."""
        generators = np.einsum("s,nsij->nij", statics - self.frame, self.static_generators)
        generators[:, :3, :3] += (self.kernel @ spectrum).reshape(-1, 3, 3) + self.fourth
        return generators

    def evolve(self, generators: Floats, states: Floats) -> tuple[Floats, Floats]:
        """The maps, and the derivative of each evolved state by the generator.

        For p affine `states` the shapes are (n, 3, 4) and (n, p·3, 3, 4).
        """
        count, steps = len(generators), len(_SIMPSON)
        powers = np.empty((steps, count, 4, 4))
        powers[0], powers[1] = np.eye(4), expm(generators / (steps - 1))
        for index in range(2, steps):
            powers[index] = powers[index - 1] @ powers[1]
        # d exp(G) = ∫₀¹ exp(sG) dG exp((1 − s)G) ds
        after = (self.rotations @ powers[..., :3, :3]).reshape(steps, count, 9) * _SIMPSON[:, None, None]
        before = (powers[::-1] @ states.T).reshape(steps, count, -1)
        slopes = (after.transpose(1, 2, 0) @ before.transpose(1, 0, 2)).reshape(count, 3, 3, 4, len(states))
        return self.rotations @ powers[-1, :, :3], slopes.transpose(0, 4, 1, 2, 3).reshape(count, -1, 3, 4)

    def by_statics(self, slopes: Floats) -> Floats:
        """Derivatives by `STATICS`, shape (n, rows, 3), from those by the generator."""
        return np.einsum("nrij,nsij->nrs", slopes, self.static_generators[:, :, :3])

    def truncation(self) -> Floats:
        """What orders past the fourth may add, as independent generators of unit variance: (n, 12, 13).

        Against exact dynamics they grow as |𝒢₄|^(3/2). They lie mostly along 𝒢₄, and in the decay of the
        axis that y(t) points along least, which is that of the drive.
        """
        size = np.abs(self.fourth).max(axis=(1, 2))[:, None, None]
        along = np.pad(self.fourth, ((0, 0), (0, 0), (0, 1))).reshape(-1, 12, 1) * np.sqrt(size)
        entries = np.zeros((len(size), 3, 4))
        entries[..., :3] = _TRUNCATION
        driven = [np.diag(train.moment).argmin() for train in self.trains]
        entries[np.arange(len(size)), driven, driven] = _TRUNCATION_ALONG_DRIVE
        return np.concatenate([along, np.eye(12) * entries.reshape(-1, 1, 12) * size**1.5], axis=-1)

    def breakdown(self) -> Floats:
        """The error of any row once 𝒢₄ nears 1. The series then says "decayed" where a signal may be left."""
        return _BREAKDOWN_ERROR * np.minimum(np.abs(self.fourth).max(axis=(1, 2)), 1) ** 3

    def truncation_error(self, slopes: Floats) -> Floats:
        """Both of the above as a standard error of each row, shape (n, rows)."""
        rows = np.linalg.norm(slopes.reshape(*slopes.shape[:2], 12) @ self.truncation(), axis=-1)
        return np.hypot(rows, self.breakdown()[:, None])


def by_spectrum(slopes: Floats, overlaps: Floats) -> Floats:
    """Derivatives, shape (n, rows, k), along k spectra whose products with the kernel are `overlaps`."""
    count, rows = slopes.shape[:2]
    return slopes[..., :3].reshape(count, rows, 9) @ overlaps.reshape(count, 9, -1)


@dataclass(frozen=True)
class Readout:
    """A setting reads contrast·(M r) + offset, for the prepared vector r and the Bloch map M.

    `reference` rows cannot tell a poor preparation from a poor readout. Only the map's translation can:
    it is spared the `preparation_share` of the lost contrast.
    """

    contrast: float = 1.0
    offset: float = 0.0
    preparation_share: float = 0.0

    def rows(self, response: Response, generators: Floats) -> tuple[Floats, Floats, Floats]:
        """The 18 settings of n trains and then of `reference`, shape (n + 1, 18).

        Also their derivatives by each train's generator, (n, 18, 3, 4), and by these fields, (n + 1, 18, 3).
        """
        carried = self.contrast + (1 - self.contrast) * self.preparation_share
        states = np.column_stack([self.contrast * PREPARED_VECTORS, np.full(6, carried)])
        maps, slopes = response.evolve(generators, states)
        maps = np.concatenate([maps, np.eye(3, 4)[None]])
        turned = (PREPARED_VECTORS @ maps[:, :, :3].transpose(0, 2, 1)).reshape(-1, 18)
        shifted = np.tile(maps[:, :, 3], 6)
        by_field = [
            turned + (1 - self.preparation_share) * shifted,
            np.ones_like(turned),
            (1 - self.contrast) * shifted,
        ]
        return self.contrast * turned + carried * shifted + self.offset, slopes, np.stack(by_field, axis=-1)
