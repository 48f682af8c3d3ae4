"""The one solver: least squares under Gaussian priors, with Laplace's posterior and evidence.

It knows nothing of spectra. Residuals and Jacobians are whitened, so their errors have unit variance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg
from scipy.special import softmax

from ccqns_lab.core.arrays import Floats
from ccqns_lab.spectra.priors import Prior

_MOST_STEPS, _MOST_DAMPINGS = 40, 8
# A point whose Newton step promises less log posterior lies within two standard errors of the maximum.
_NEAR_ENOUGH = 2.0
_DRAWS = 200
# Log odds for which a family's member is exchanged, and by which the exchange may then fall short.
_WORTH_EXCHANGING, _BROKEN_PROMISE = np.log(3), np.log(1000)


class Evaluation(Protocol):
    @property
    def residual(self) -> Floats:
        """Measured less predicted."""

    @property
    def jacobian(self) -> Floats:
        """Of the prediction, by all parameters."""


class Block(NamedTuple):
    """A prior, the parameters that it covers, and the member of its family that is in use."""

    indices: np.ndarray
    prior: Prior
    member: int


class Region(NamedTuple):
    """Where a step from some values may lead: each parameter's bounds, and its longest step."""

    lower: Floats
    upper: Floats
    step: Floats


def variance_scale(chi2: float, rows: int) -> float:
    """What the variances are multiplied by, when the data scatter by more than their errors."""
    return max(chi2 / rows, 1.0)


def misfit(chi2: float, rows: int) -> float:
    """−log likelihood, with the errors scaled up (never down) to suit the scatter."""
    factor = variance_scale(chi2, rows)
    return float(chi2 / factor + rows * np.log(factor)) / 2


@dataclass(frozen=True, eq=False)
class Laplace:
    """The Gaussian approximation to the posterior around `values`. Parameters in no block are held.

    Attributes:
        converged: False if the descent that led here ran out of steps, or stalled far from a maximum.
    """

    values: Floats
    evaluation: Evaluation
    blocks: tuple[Block, ...]
    converged: bool = True

    @cached_property
    def chi2(self) -> float:
        return float(self.evaluation.residual @ self.evaluation.residual)

    @property
    def variance_scale(self) -> float:
        return variance_scale(self.chi2, len(self.evaluation.residual))

    @cached_property
    def cost(self) -> float:
        """−log(likelihood × prior), up to a constant."""
        return self._cost_under(self.blocks)

    @cached_property
    def free(self) -> np.ndarray:
        return np.isin(np.arange(len(self.values)), np.concatenate([block.indices for block in self.blocks]))

    @cached_property
    def jacobian(self) -> Floats:
        return self.evaluation.jacobian * self.free

    @property
    def hessian(self) -> Floats:
        """The inverse covariance under the members in use. A held parameter has a 1 on the diagonal."""
        return self._quadratic[0]

    @property
    def prior_precision(self) -> Floats:
        precision = np.diag(1.0 * ~self.free)
        for indices, prior, member in self.blocks:
            precision[indices[:, None], indices] = prior.precisions[member]
        return precision

    @property
    def gradient(self) -> Floats:
        """Of the log posterior."""
        return self._quadratic[1]

    @property
    def freedom(self) -> float:
        """Rows, less the number of parameters that the data determine."""
        used = np.trace(np.linalg.solve(self.hessian, self._from_data[0]))
        return max(len(self.evaluation.residual) - float(used), 1.0)

    @cached_property
    def evidence(self) -> float:
        """The log probability of the data, summed over each family of priors."""
        return float(self.own_evidence + sum(np.logaddexp.reduce(odds) for odds in self.log_odds))

    @cached_property
    def own_evidence(self) -> float:
        """The same under the members in use alone."""
        return self._evidence_under([block.member for block in self.blocks], self.hessian, self.gradient)

    @cached_property
    def log_odds(self) -> list[Floats]:
        """For each block, each member's evidence over that of the member in use, in the linear model."""
        return [self._log_odds(block) for block in self.blocks]

    def posterior(self, tempering: float = 1.0) -> tuple[Floats, Floats]:
        """The mean and covariance, averaged over the families of priors.

        With a `tempering` exponent below 1 the covariance weighs the members by that power of their
        evidence, and so allows more for those that the data disfavour without ruling them out.
        """
        # There are too many combinations of members, so each family is sampled evenly, in a shuffled order.
        places, shuffle = (np.arange(_DRAWS) + 0.5) / _DRAWS, np.random.default_rng(0).permutation
        draws = [shuffle(np.cumsum(softmax(tempering * odds)).searchsorted(places)) for odds in self.log_odds]
        choices, counts = np.unique(np.transpose(draws), axis=0, return_counts=True)
        drawn = np.log(counts) - tempering * sum(
            odds[own] for odds, own in zip(self.log_odds, choices.T, strict=True)
        )
        evidences, covariances, steps = np.empty(len(choices)), [], np.empty((len(choices), len(self.values)))
        for index, members in enumerate(choices):
            hessian, gradient = self._with_members(members)
            covariances.append(np.linalg.inv(hessian))
            evidences[index] = self._evidence_under(members, hessian, gradient)
            steps[index] = covariances[-1] @ gradient
        step, shares = softmax(drawn + evidences) @ steps, softmax(drawn + tempering * evidences)
        covariance = np.tensordot(shares, covariances, 1) + (steps - step).T * shares @ (steps - step)
        return self.values + step, covariance * np.outer(self.free, self.free)

    def _evidence_under(self, members: Iterable[int], hessian: Floats, gradient: Floats) -> float:
        blocks = [block._replace(member=member) for block, member in zip(self.blocks, members, strict=True)]
        log_norm = sum(block.prior.log_norms[block.member] for block in blocks)
        return float(_log_integral(hessian, gradient) + log_norm - self._cost_under(blocks))

    def _cost_under(self, blocks: Iterable[Block]) -> float:
        offsets = ((self.values[block.indices] - block.prior.means[block.member], block) for block in blocks)
        penalty = sum(offset @ each.prior.precisions[each.member] @ offset for offset, each in offsets)
        return misfit(self.chi2, len(self.evaluation.residual)) + float(penalty) / 2

    @cached_property
    def _from_data(self) -> tuple[Floats, Floats]:
        scaled = self.jacobian.T / self.variance_scale
        return scaled @ self.jacobian, scaled @ self.evaluation.residual

    @cached_property
    def _quadratic(self) -> tuple[Floats, Floats]:
        return self._with_members([block.member for block in self.blocks])

    def _with_members(self, members: Iterable[int]) -> tuple[Floats, Floats]:
        hessian, gradient = self._from_data[0] + np.diag(~self.free), self._from_data[1].copy()
        for (indices, prior, _), member in zip(self.blocks, members, strict=True):
            hessian[indices[:, None], indices] += prior.precisions[member]
            gradient[indices] -= prior.precisions[member] @ (self.values[indices] - prior.means[member])
        return hessian, gradient

    def _log_odds(self, block: Block) -> Floats:
        own, prior = block.indices, block.prior
        if len(prior.log_norms) == 1:
            return np.zeros(1)
        # The other parameters' priors are the same for all members, so they are integrated out once.
        rest = np.setdiff1d(np.arange(len(self.values)), own)
        coupling = self.hessian[own[:, None], rest]
        solved = np.linalg.solve(
            self.hessian[rest[:, None], rest], np.column_stack([coupling.T, self.gradient[rest]])
        )
        allowed = np.isfinite(prior.log_norms)
        precisions, offsets = prior.precisions[allowed], self.values[own] - prior.means[allowed]
        from_prior = (precisions @ offsets[..., None])[..., 0]
        hessians = precisions + (self._from_data[0][own[:, None], own] - coupling @ solved[:, :-1])
        gradients = self._from_data[1][own] - coupling @ solved[:, -1] - from_prior
        scores = prior.log_norms.copy()
        scores[allowed] += _log_integral(hessians, gradients) - (from_prior * offsets).sum(axis=1) / 2
        return scores - scores[block.member]


def maximise(
    evaluate: Callable[[Floats], Evaluation],
    values: Floats,
    blocks: Sequence[Block],
    region: Callable[[Floats], Region],
    *,
    rounds: int,
    settled: float = 0.01,
) -> Laplace:
    """Alternate between the best values under some priors, and the best priors near those values.

    A descent ends once a step gains less than `settled` in log posterior.
    """
    point = _descend(Laplace(values, evaluate(values), tuple(blocks)), evaluate, region, settled)
    for _ in range(rounds - 1):
        better = tuple(
            block._replace(member=int(odds.argmax())) if odds.max() > _WORTH_EXCHANGING else block
            for block, odds in zip(point.blocks, point.log_odds, strict=True)
        )
        if all(new is old for new, old in zip(better, point.blocks, strict=True)):
            break
        moved = _descend(replace(point, blocks=better, converged=True), evaluate, region, settled)
        # The linear model can promise what the real one does not keep, and two families the same gain.
        if moved.evidence < point.evidence - _BROKEN_PROMISE and moved.own_evidence < point.own_evidence:
            break
        point = moved
    return point


def _descend(
    point: Laplace,
    evaluate: Callable[[Floats], Evaluation],
    region: Callable[[Floats], Region],
    settled: float,
) -> Laplace:
    """Levenberg–Marquardt steps. A parameter that presses against its bound is held."""
    damping = 0.0
    for _ in range(_MOST_STEPS):
        lower, upper, longest = region(point.values)
        moving = np.where(point.gradient < 0, point.values > lower, point.values < upper)
        hessian = np.where(np.outer(moving, moving), point.hessian, np.eye(len(moving)))
        gradient = point.gradient * moving
        if (promised := gradient @ np.linalg.solve(hessian, gradient) / 2) < settled:
            return point
        for _ in range(_MOST_DAMPINGS):
            step = np.linalg.solve(hessian + np.diag(damping / longest**2), gradient)
            values = np.clip(point.values + step / max(np.abs(step / longest).max(), 1), lower, upper)
            trial = Laplace(values, evaluate(values), point.blocks)
            if trial.cost < point.cost:
                break
            damping = max(6 * damping, 2.0)
        else:
            break
        gain, point, damping = point.cost - trial.cost, trial, damping / 4
        if gain < settled:
            return point
    return point if promised < _NEAR_ENOUGH else replace(point, converged=False)


def _log_integral(hessian: Floats, gradient: Floats) -> Floats:
    """log ∫exp(gᵀx − xᵀHx/2) dx, without its factors of 2π, for one quadratic or a stack of them."""
    gain = (gradient * np.linalg.solve(hessian, gradient[..., None])[..., 0]).sum(axis=-1)
    return (gain - np.linalg.slogdet(hessian)[1]) / 2


class LinearFit:
    """The same posterior in closed form, for data = design·x with a unit normal prior on x.

    Attributes:
        cost: −log evidence.
    """

    def __init__(self, design: Floats, data: Floats) -> None:
        self._factor = linalg.cholesky(design.T @ design + np.eye(design.shape[1]), lower=True)
        self._reduced = linalg.solve_triangular(self._factor, design.T @ data, lower=True)
        chi2 = float(data @ data - self._reduced @ self._reduced)
        self.variance_scale = variance_scale(chi2, len(data))
        self.cost = float(np.log(np.diag(self._factor)).sum()) + misfit(chi2, len(data))

    def read(self, readout: Floats) -> tuple[Floats, Floats]:
        """The mean of readout·x, and a square root of its covariance."""
        factor = linalg.solve_triangular(self._factor, readout.T, lower=True).T
        return factor @ self._reduced, factor * np.sqrt(self.variance_scale)


def regularised_inverse(matrix: Floats, covariance: Floats, bound: float) -> Floats:
    """The matrix that takes data of this covariance to the mean of x, under a prior of width `bound`."""
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    left, singular, right = np.linalg.svd(whitener @ matrix * bound, full_matrices=False)
    return bound * (right.T * (singular / (singular**2 + 1))) @ left.T @ whitener
