"""What all noise processes have in common."""

from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.io.settings import StrictModel

Vector = tuple[float, float, float]
_NAMED_AXES = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "z": (0.0, 0.0, 1.0)}
_HILBERT_BLOCK = 256


def _named_axis(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if value.lower() not in _NAMED_AXES:
        raise ValueError(f"must be x, y, z or three numbers, but is {value!r}")
    return _NAMED_AXES[value.lower()]


def _not_zero(vector: Vector) -> Vector:
    if not any(vector):
        raise ValueError("must not be zero in all three components")
    return vector


Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
NonNegative = Annotated[Finite, Field(ge=0)]
Axis = Annotated[tuple[Finite, Finite, Finite], BeforeValidator(_named_axis), AfterValidator(_not_zero)]


class Source(StrictModel):
    """A stationary process B(t) in rad/s that adds B(t)·(axis·σ) to the Hamiltonian.

    On a device with a bath qubit, that term is multiplied by the bath's operator unless `through_bath`
    is false.
    """

    axis: Axis = _NAMED_AXES["z"]
    through_bath: bool = True

    @property
    def mean(self) -> float:
        return 0.0

    @property
    def highest_peak(self) -> float:
        """The angular frequency above which the density has no peak."""
        return 0.0

    def density(self, omega: Floats) -> Floats:
        """The two-sided power spectral density in 1/s."""
        return self.spectrum(omega).real

    def spectrum(self, omega: Floats) -> Complexes:
        """S̃⁽⁺⁾ in 1/s. Its imaginary part follows from the density by causality."""
        nodes = np.union1d(self.landmarks(), 0.0)
        values = self.density(nodes)
        nodes, values = np.append(nodes, nodes[-1] * (1 + 1e-6)), np.append(values, 0.0)
        # The Hilbert transform of a broken line is a sum of x·log|x| over the changes of its slope.
        bends = np.diff(np.diff(values) / np.diff(nodes), prepend=0.0, append=0.0)
        blocks = np.array_split(omega.reshape(-1, 1), 1 + omega.size // _HILBERT_BLOCK)
        dispersive = np.concatenate([_bend_transform(at, nodes) @ bends for at in blocks])
        return np.asarray(self.density(omega) - 1j / np.pi * dispersive.reshape(omega.shape), dtype=complex)

    def landmarks(self) -> Floats:
        """Sorted angular frequencies from 0 up, between which the density is nearly straight."""
        raise NotImplementedError


def _bend_transform(at: Floats, nodes: Floats) -> Floats:
    """Without 2·at·log|at|, which all bends cancel, and which would drown those that lie decades below."""
    ratio = nodes / np.where(at == 0, 1.0, at)
    return at * np.where(np.abs(ratio) < 1e-3, ratio**2, _x_log_x(1 - ratio) + _x_log_x(1 + ratio))


def _x_log_x(x: Floats) -> Floats:
    return x * np.log(np.where(x == 0, 1.0, np.abs(x)))
