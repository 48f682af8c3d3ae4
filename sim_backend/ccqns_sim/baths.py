"""Quantum systems beside the qubit: a bath qubit, any finite bath, and a transmon's third level."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.io.settings import StrictModel
from ccqns_sim.noise.source import Axis, Finite, NonNegative
from ccqns_sim.operators import PAULIS, Operator, along, commutator, dissipator

_MAX_LEVELS = 16
_ROUNDING = 1e-6


def _entries(value: Any) -> Any:
    """TOML has no complex numbers, so an entry may also be text such as "1-2j"."""
    try:
        return [[complex(x.replace(" ", "") if isinstance(x, str) else x) for x in row] for row in value]
    except (TypeError, ValueError):
        raise ValueError('must be rows of numbers, with complex ones written as "1-2j"') from None


def _square(rows: tuple[tuple[complex, ...], ...]) -> tuple[tuple[complex, ...], ...]:
    if not 0 < len(rows) <= _MAX_LEVELS or any(len(row) != len(rows) for row in rows):
        raise ValueError(f"must be square, with 1 to {_MAX_LEVELS} rows")
    if not np.isfinite(rows).all():
        raise ValueError("must be finite")
    return rows


def _hermitian(rows: tuple[tuple[complex, ...], ...]) -> tuple[tuple[complex, ...], ...]:
    matrix = np.array(rows)
    if np.abs(matrix - matrix.conj().T).max() > _ROUNDING * np.abs(matrix).max():
        raise ValueError("must be Hermitian")
    return rows


Matrix = Annotated[tuple[tuple[complex, ...], ...], BeforeValidator(_entries), AfterValidator(_square)]
Hermitian = Annotated[Matrix, AfterValidator(_hermitian)]


class BathQubit(StrictModel):
    """A qubit that precesses about z, starts with ⟨σz⟩ = polarization, and multiplies noise by coupling·σ."""

    frequency_hz: Finite
    polarization: Annotated[float, Field(ge=-1, le=1)]
    coupling: Axis

    @property
    def hamiltonian(self) -> Operator:
        return math.pi * self.frequency_hz * PAULIS[3]

    @property
    def operator(self) -> Operator:
        return along(self.coupling)

    @property
    def density_matrix(self) -> Operator:
        return (PAULIS[0] + self.polarization * PAULIS[3]) / 2

    def sidebands(self) -> list[tuple[float, float]]:
        """The frequency shifts that the bath's operator gives to a noise spectrum, and their weights."""
        x, y, z = self.coupling
        splitting = math.tau * self.frequency_hz
        return [(0.0, z**2), (splitting, (x**2 + y**2) / 2), (-splitting, (x**2 + y**2) / 2)]


class Dissipator(StrictModel):
    """The Lindblad operator √rate·operator."""

    rate_per_s: NonNegative
    operator: Matrix


class FiniteBath(StrictModel):
    """Any bath of a few levels. It adds 2π·(hamiltonian_hz + (axis·σ) ⊗ coupling_hz) to the Hamiltonian."""

    hamiltonian_hz: Hermitian
    coupling_hz: Hermitian
    state: Hermitian
    dissipators: tuple[Dissipator, ...] = ()
    axis: Axis = (0.0, 0.0, 1.0)

    @model_validator(mode="after")
    def _check_matrices(self) -> Self:
        matrices = [
            self.hamiltonian_hz,
            self.coupling_hz,
            self.state,
            *(d.operator for d in self.dissipators),
        ]
        if len(sizes := sorted({len(matrix) for matrix in matrices})) > 1:
            raise ValueError(f"all matrices must have one size, but the sizes are {sizes}")
        weights = np.linalg.eigvalsh(self.state)
        if weights.min() < -_ROUNDING or abs(weights.sum() - 1) > _ROUNDING:
            raise ValueError(f"state must have eigenvalues from 0 that sum to 1, but has {weights.round(6)}")
        return self

    @property
    def hamiltonian(self) -> Operator:
        return math.tau * np.array(self.hamiltonian_hz)

    @property
    def operator(self) -> Operator:
        return math.tau * np.array(self.coupling_hz)

    @property
    def density_matrix(self) -> Operator:
        return np.array(self.state)

    @property
    def jumps(self) -> list[Operator]:
        return [math.sqrt(each.rate_per_s) * np.array(each.operator) for each in self.dissipators]

    def spectrum(self, omega: Floats) -> Complexes:
        """S̃⁽⁺⁾ of the coupling in the bath's initial state, without the delta lines of undamped levels."""
        state = self.density_matrix
        centred = self.operator - np.trace(self.operator @ state) * np.eye(len(state))
        generator = commutator(self.hamiltonian) + sum(dissipator(jump) for jump in self.jumps)
        poles, modes = np.linalg.eig(generator)
        source = np.linalg.solve(modes, (centred @ state + state @ centred).ravel())
        gaps = 1j * omega[..., None] - poles
        apart = np.abs(gaps) > 1e-9 * np.abs(poles).max()
        return (apart / np.where(apart, gaps, 1.0)) @ (centred.T.ravel() @ modes * source)


class Transmon(StrictModel):
    """A third level, with f₁₂ − f₀₁ = anharmonicity_hz. It reads as 1."""

    anharmonicity_hz: Finite
