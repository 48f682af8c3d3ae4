"""Linear regression under Gaussian priors whose shapes and sizes the evidence chooses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from ccqns_lab.core.arrays import Floats
from ccqns_lab.fitting.solver import LinearFit

Roots = tuple[Floats, ...]
"""The square root of a prior covariance along each lag. The prior is their Kronecker product."""

# Rows with less than this share of the strong rows' signal are dropped, which only saves time.
_FAINT_ROW = 0.02
_NARROWED = 0.7
_NEGLIGIBLE_GAIN = 0.1
_TESTED_SHARE = 0.95
# A prior is kept at least at the edge of detection, so that no signal gives open error bars around zero.
_LOG_POWER = (np.log(30.0), np.log(1e12))


@dataclass(frozen=True, eq=False)
class Family:
    """Priors for each block of coefficients, as a function of shape parameters.

    The parameters have independent normal priors. The search begins at the best of `starts`.
    """

    roots: Callable[[Floats], Sequence[Roots]]
    centre: Floats
    width: Floats
    starts: Floats


@dataclass(frozen=True, eq=False)
class Posterior:
    """The coefficients of all blocks in turn, as mean + covariance_factor @ (unit normals).

    Attributes:
        prior: The square root of the first block's prior covariance.
        tuning: The log of each block's prior power, then the family's shape parameters.
        variance_scale: The residuals' variance over that of the errors, at least 1. The covariance has it.
    """

    mean: Floats
    covariance_factor: Floats
    prior: Floats
    tuning: Floats
    variance_scale: float

    def read(self, readout: Floats) -> tuple[Floats, Floats]:
        """The values and standard errors of linear functions of the first coefficients."""
        size = readout.shape[1]
        return readout @ self.mean[:size], np.linalg.norm(readout @ self.covariance_factor[:size], axis=1)

    def resolves(self, readout: Floats) -> np.ndarray:
        """Where the data have narrowed the prior on these linear functions."""
        return self.read(readout)[1] <= _NARROWED * np.linalg.norm(readout @ self.prior, axis=1)


class Regression:
    """data = Σ design·coefficients + nuisance·(unit normals) + unit noise, the nuisance integrated out."""

    def __init__(self, data: Floats, designs: Sequence[Floats], nuisance: Floats) -> None:
        axes, sizes, turn = np.linalg.svd(nuisance, full_matrices=False)
        shrink = 1 - (1 + sizes**2) ** -0.5
        self._nuisance_gain = turn.T * (sizes / (1 + sizes**2))
        self._nuisance_factor = turn.T / np.sqrt(1 + sizes**2)
        self._along = [axes.T @ each for each in (data[:, None], *designs)]
        columns = [
            each - axes * shrink @ along
            for each, along in zip((data[:, None], *designs), self._along, strict=True)
        ]
        strength = np.sqrt(sum(np.einsum("ij,ij->i", column, column) for column in columns[1:]))
        kept = strength > _FAINT_ROW * np.sqrt((strength**4).sum() / max((strength**2).sum(), 1e-300))
        self.data, self.designs = columns[0][kept, 0], [column[kept] for column in columns[1:]]

    def first_guess(self, family: Family) -> Posterior:
        """The posterior under the family's central prior."""
        return self._posterior(family, np.append(self._rough_powers(), family.centre))

    def fit(self, family: Family, start: Floats | None = None) -> Posterior:
        """The posterior under the family's likeliest prior. `start` is the `tuning` of a similar fit."""
        blocks = len(self.designs)

        def cost(tuning: Floats) -> float:
            shape = tuning[blocks:]
            unlikely = (((shape - family.centre) / family.width) ** 2).sum() / 2
            return self._solve(family.roots(shape), tuning[:blocks])[0].cost + unlikely

        if start is None:
            start = min((np.append(self._rough_powers(), shape) for shape in family.starts), key=cost)
        bounds = [_LOG_POWER] * blocks + list(family.centre[:, None] + family.width[:, None] * [-3, 3])
        options = {"eps": 0.01, "maxiter": 20, "ftol": _NEGLIGIBLE_GAIN / max(abs(cost(start)), 1)}
        found = optimize.minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options)
        return self._posterior(family, found.x)

    def significance(self, roots: Sequence[Roots], variance_scale: float) -> tuple[float, float]:
        """How strongly the data reject no signal at all: in standard deviations, and as a p-value.

        This is a χ² test along the directions that hold most of a prior's power. The prior must not have
        been tuned on these data.
        """
        features = np.hstack([_contract(*each) for each in zip(self.designs, roots, strict=True)])
        axes, sizes, _ = np.linalg.svd(features, full_matrices=False)
        count = int(np.searchsorted(np.cumsum(sizes**2), _TESTED_SHARE * (sizes**2).sum())) + 1
        chi2 = float(((axes[:, :count].T @ self.data) ** 2).sum()) / variance_scale
        p_value = float(special.chdtrc(count, chi2))
        sigma = -special.ndtri(p_value / 2) if p_value > 1e-300 else np.sqrt(chi2 - count)
        return abs(float(sigma)), p_value

    def nuisance(self, posterior: Posterior) -> tuple[Floats, Floats]:
        """The nuisance parameters, and a square root of their covariance."""
        along = self._nuisance_gain @ np.hstack(self._along[1:])
        covariance_factor = np.hstack(
            [np.sqrt(posterior.variance_scale) * self._nuisance_factor, along @ posterior.covariance_factor]
        )
        return self._nuisance_gain @ self._along[0][:, 0] - along @ posterior.mean, covariance_factor

    def _rough_powers(self) -> Floats:
        excess = max(self.data @ self.data - len(self.data), 1)
        return np.full(len(self.designs), np.clip(np.log(excess), *_LOG_POWER))

    def _solve(self, roots: Sequence[Roots], log_powers: Floats) -> tuple[LinearFit, Floats]:
        """The fit under one prior, and the gain that gives each block its power."""
        blocks = [_contract(*each) for each in zip(self.designs, roots, strict=True)]
        gains = np.exp(log_powers / 2) / np.maximum([np.linalg.norm(block) for block in blocks], 1e-300)
        features = np.hstack([gain * block for gain, block in zip(gains, blocks, strict=True)])
        return LinearFit(features, self.data), gains

    def _posterior(self, family: Family, tuning: Floats) -> Posterior:
        """The posterior under one prior of the family."""
        log_powers, shape = np.split(tuning, [len(self.designs)])
        roots = family.roots(shape)
        fit, gains = self._solve(roots, log_powers)
        priors = [
            gain * (np.kron(*root) if len(root) > 1 else root[0])
            for gain, root in zip(gains, roots, strict=True)
        ]
        mean, factor = fit.read(linalg.block_diag(*priors))
        return Posterior(mean, factor, priors[0] * np.sqrt(fit.variance_scale), tuning, fit.variance_scale)


def _contract(design: Floats, roots: Roots) -> Floats:
    """design @ the Kronecker product of one or two roots."""
    if len(roots) == 1:
        return design @ roots[0]
    first, second = roots
    inner = (design.reshape(-1, len(second)) @ second).reshape(len(design), len(first), -1)
    return (first.T @ inner).reshape(len(design), -1)
