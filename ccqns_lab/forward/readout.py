"""What tomography reads of a Bloch map, with errors of preparation and readout."""

from dataclasses import dataclass

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import PREPARED_VECTORS
from ccqns_lab.forward.bloch_maps import Evolution, Response
from ccqns_lab.spectra.noise import Noise


@dataclass(frozen=True)
class Readout:
    """A setting reads contrast·(M r) + offset, for the prepared vector r and the Bloch map M.

    `reference` rows cannot tell a poor preparation from a poor readout. Only the map's translation can:
    it is spared the `preparation_share` of the lost contrast.
    """

    contrast: float = 1.0
    offset: float = 0.0
    preparation_share: float = 0.0

    def rows(
        self, response: Response, generators: Floats, noise: Noise | None = None
    ) -> tuple[Evolution, Floats]:
        """The 18 settings of n members and then of `reference`, shape (n + 1, 18), with their derivatives.

        Those by these fields come second, shape (n + 1, 18, 3).
        """
        carried = self.contrast + (1 - self.contrast) * self.preparation_share
        states = np.column_stack([self.contrast * PREPARED_VECTORS, np.full(6, carried)])
        evolved = response.evolve(generators, states, noise)
        maps = np.concatenate([evolved.values, np.eye(3, 4)[None]])
        turned = (PREPARED_VECTORS @ maps[:, :, :3].transpose(0, 2, 1)).reshape(-1, 18)
        shifted = np.tile(maps[:, :, 3], 6)
        by_field = [
            turned + (1 - self.preparation_share) * shifted,
            np.ones_like(turned),
            (1 - self.contrast) * shifted,
        ]
        values = self.contrast * turned + carried * shifted + self.offset
        return evolved._replace(values=values), np.stack(by_field, axis=-1)
