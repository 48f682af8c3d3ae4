"""What the joint readout of two qubits gives, with errors of preparation and readout, and crosstalk."""

from dataclasses import dataclass, fields

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.forward.readout import Readout

OWN = tuple(f"qubit{qubit}.{attribute.name}" for qubit in range(2) for attribute in fields(Readout))
CROSSTALK = tuple(
    f"crosstalk.{read}_from_{true}"
    for read, sources in (("0", ("1", "01")), ("1", ("0", "01")), ("01", ("none", "0", "1", "01")))
    for true in sources
)
"""What the assignment matrix has beyond a product of two, as added to each read mean by each true one."""

_CROSSTALK_PLACES = (np.array([0, 0, 1, 1, 2, 2, 2, 2]), np.array([1, 2, 0, 2, 3, 0, 1, 2]))
_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class PairReadout:
    """The means of the two outcomes and of their product are affine in the true three.

    That is any assignment matrix. `values` are those named in `OWN` and then in `CROSSTALK`.
    """

    values: Floats

    @property
    def polarisations(self) -> Floats:
        """The length of each qubit's prepared Bloch vector."""
        contrast, _, share = self.values[: len(OWN)].reshape(2, 3).T
        return contrast / (contrast + (1 - contrast) * share)

    @property
    def assignment(self) -> Floats:
        """From the true (⟨σ₀⟩, ⟨σ₁⟩, ⟨σ₀σ₁⟩, 1) to the three that are read, shape (3, 4)."""
        contrast, (first, second), share = self.values[: len(OWN)].reshape(2, 3).T
        a, b = contrast + (1 - contrast) * share
        matrix = np.array(
            [[a, 0, 0, first], [0, b, 0, second], [a * second, b * first, a * b, first * second]]
        )
        matrix[_CROSSTALK_PLACES] += self.values[len(OWN) :]
        return matrix

    def states(self, prepared: Floats) -> Floats:
        """The 16 means of product states, from ideal Bloch vectors of shape (…, 2, 3)."""
        affine = np.concatenate([prepared * self.polarisations[:, None], np.ones_like(prepared[..., :1])], -1)
        return (affine[..., 0, :, None] * affine[..., 1, None, :]).reshape(*prepared.shape[:-2], 16)

    def read(self, rows: Floats, prepared: Floats) -> Floats:
        """The three means of each setting, from the map's rows for the four true ones, shape (…, 4, 16)."""
        return np.einsum("...ij,...j->...i", rows, self.states(prepared)) @ self.assignment.T

    def derivatives(self, rows: Floats, prepared: Floats) -> Floats:
        """Of `read` by `values`, along a new last axis."""
        true = np.einsum("...ij,...j->...i", rows, self.states(prepared))
        columns, read = [], true @ self.assignment.T
        for index, step in enumerate(_STEP * np.eye(len(self.values))):
            moved = PairReadout(self.values + step)
            columns.append(moved.read(rows, prepared) if index < len(OWN) else true @ moved.assignment.T)
        return (np.stack(columns, axis=-1) - read[..., None]) / _STEP
