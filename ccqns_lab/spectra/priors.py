"""Gaussian priors on named parameters, and families of them among which the evidence chooses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.core.arrays import Floats

LOG_STEP = 1.5
"""The longest step of a fit in a logarithmic parameter."""

NONE = 1e-4
"""The size of a term that is not there, as a share of its usual one."""


@dataclass(frozen=True, eq=False)
class Prior:
    """A mixture of Gaussians on k parameters.

    Attributes:
        means: Of each member, shape (members, k).
        precisions: The inverse covariance of each member, shape (members, k, k).
        log_norms: Each member's log probability, plus half the log determinant of its precision.
        step: For each parameter, about the longest step over which a linear model holds.
        lower: For each parameter, a bound that it may not fall below. `upper` is the other one.
        first: The member that a fit starts with.
    """

    names: tuple[str, ...]
    means: Floats
    precisions: Floats
    log_norms: Floats
    step: Floats
    lower: Floats
    upper: Floats
    first: int = 0

    @classmethod
    def mixture(
        cls,
        names: Sequence[str],
        mean: ArrayLike,
        covariances: ArrayLike,
        probabilities: ArrayLike,
        *,
        step: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        first: int = 0,
    ) -> Prior:
        stacked = np.reshape(np.asarray(covariances, dtype=float), (-1, len(names), len(names)))
        log_norms = np.log(probabilities) - np.linalg.slogdet(stacked)[1] / 2
        return cls(
            tuple(names),
            np.full(stacked.shape[:2], mean, dtype=float),
            np.linalg.inv(stacked),
            log_norms,
            _each(names, step),
            _each(names, lower),
            _each(names, upper),
            first,
        )

    @classmethod
    def independent(
        cls, names: Sequence[str], mean: ArrayLike, std: ArrayLike, *, lower: float = -np.inf
    ) -> Prior:
        stds = _each(names, std)
        return cls.mixture(names, mean, np.diag(stds**2), 1.0, step=3 * stds, lower=lower)

    def near(self, values: Floats, std: Floats) -> Prior:
        """With each member times an independent Gaussian about these values. The members keep their odds."""
        precisions = self.precisions + np.diag(std**-2.0)
        weighted = self.precisions @ self.means[..., None] + (values / std**2)[:, None]
        log_norms = (
            self.log_norms + (np.linalg.slogdet(precisions)[1] - np.linalg.slogdet(self.precisions)[1]) / 2
        )
        return replace(
            self,
            means=np.linalg.solve(precisions, weighted)[..., 0].astype(float),
            precisions=precisions,
            log_norms=log_norms,
        )


def _each(names: Sequence[str], values: ArrayLike) -> Floats:
    return np.full(len(names), values, dtype=float)
