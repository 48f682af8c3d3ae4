"""Preparation and readout errors as a forward model."""

from dataclasses import dataclass

import numpy as np

from ccqns_lab.arrays import Floats
from ccqns_lab.measurements import PREPARED_VECTORS
from ccqns_lab.response.maps import Response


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
