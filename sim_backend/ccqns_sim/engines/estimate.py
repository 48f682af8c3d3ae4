"""An averaged Bloch map with its Monte Carlo error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import PREPARED_VECTORS

STATES = np.column_stack([np.ones(6), PREPARED_VECTORS])
"""(1, x, y, z) of the six preparations."""

GROUND = np.array([[1.0, 0.0, 0.0, 1.0]])
"""|0⟩, as the one row of an array of states."""


@dataclass(frozen=True)
class MapEstimate:
    """A map on (1, x, y, z), the covariance of its 16 entries, and the traces behind it (0 if solved)."""

    mean: Floats
    covariance: Floats
    traces: int

    @staticmethod
    def exact(mean: Floats) -> MapEstimate:
        return MapEstimate(mean, np.zeros((16, 16)), 0)

    @staticmethod
    def mixed(parts: Sequence[MapEstimate], scale: float) -> MapEstimate:
        """The mean of independent estimates, times a number."""
        share = scale / len(parts)
        mean, covariance = (
            np.sum([own.mean for own in parts], 0),
            np.sum([own.covariance for own in parts], 0),
        )
        return MapEstimate(share * mean, share**2 * covariance, sum(own.traces for own in parts))

    def read(self, states: Floats, observables: Floats) -> tuple[Floats, Floats]:
        """observable·map·state and its standard error, each of shape (states, observables)."""
        weights = np.einsum("oi,sj->soij", observables, states).reshape(len(states), len(observables), 16)
        variance = np.einsum("soa,ab,sob->so", weights, self.covariance, weights)
        return weights @ self.mean.ravel(), np.sqrt(np.maximum(variance, 0.0))


@dataclass
class Tally:
    """Running sums over replicates of `size` traces, about the first so that small variances keep digits."""

    size: int
    count: int = 0
    origin: Floats = field(default_factory=lambda: np.zeros(16))
    total: Floats = field(default_factory=lambda: np.zeros(16))
    products: Floats = field(default_factory=lambda: np.zeros((16, 16)))

    def add(self, maps: Floats) -> None:
        if not self.count:
            self.origin = maps[0].ravel()
        # The order of sums follows the memory layout, which differs once an array has come from a worker.
        offsets = np.ascontiguousarray(maps).reshape(-1, 16) - self.origin
        self.count += len(maps)
        self.total += offsets.sum(axis=0)
        self.products += offsets.T @ offsets

    def estimate(self) -> MapEstimate:
        shift = self.total / self.count
        mean = (self.origin + shift).reshape(4, 4)
        if not self.size:
            return MapEstimate.exact(mean)
        covariance = (self.products / self.count - np.outer(shift, shift)) / (self.count - 1)
        return MapEstimate(mean, covariance, self.count * self.size)


def shot_noise(values: Floats, shots: int) -> Floats:
    """The standard error of expectation values. It stays above zero where all shots would agree."""
    return np.sqrt((np.maximum(1 - values**2, 0.0) + 4 / shots) / shots)
