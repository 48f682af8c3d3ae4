"""Pauli matrices, and superoperators on density matrices that are flattened row by row."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ccqns_lab.core.arrays import Floats

Operator = NDArray[Any]
"""A real or complex matrix."""

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
LOWERING = np.array([[0, 1], [0, 0]], dtype=complex)
SHRINKING = np.diag([0.0, 1.0, 1.0, 1.0])
"""Less this, times its rate, is the generator of depolarisation on (1, x, y, z)."""


def along(axis: ArrayLike) -> Operator:
    """axis·σ."""
    return np.einsum("a,aij->ij", np.asarray(axis), PAULIS[1:])


def commutator(operator: Operator) -> Operator:
    """ρ ↦ −i[operator, ρ]."""
    identity = np.eye(len(operator))
    return -1j * (np.kron(operator, identity) - np.kron(identity, operator.T))


def half_anticommutator(operator: Operator) -> Operator:
    """ρ ↦ {operator, ρ}/2."""
    identity = np.eye(len(operator))
    return (np.kron(operator, identity) + np.kron(identity, operator.T)) / 2


def sandwich(operator: Operator) -> Operator:
    """ρ ↦ operator·ρ·operator†."""
    return np.kron(operator, operator.conj())


def dissipator(jump: Operator) -> Operator:
    return sandwich(jump) - half_anticommutator(jump.conj().T @ jump)


def on_bloch_vector(superoperator: Operator) -> Floats:
    """A qubit's superoperator as the real 4×4 matrix that acts on (1, x, y, z)."""
    basis = PAULIS.reshape(4, 4)
    return (basis.conj() @ superoperator @ basis.T).real / 2
