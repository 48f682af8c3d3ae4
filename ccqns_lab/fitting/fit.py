"""A noise model fitted to a likelihood."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np
from scipy.special import softmax

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Estimate, Line
from ccqns_lab.fitting.solver import Block, Laplace, Region, maximise
from ccqns_lab.fitting.work import Work
from ccqns_lab.likelihoods.base import Likelihood, Linearisation
from ccqns_lab.likelihoods.effects import Effect
from ccqns_lab.spectra.noise import Noise

Data = TypeVar("Data", bound=Likelihood)

# The χ² by which a linear model may miss the real one.
_NONLINEAR = 2.0
# Below the resolution the data see a width's square, so it is told from 0 by 4σ at this many of its errors.
_RESOLVED = 8.0
_AT_BOUND, _FURTHER_DESCENTS = 1.01, 3
# Measured on the paper's trains: new weights and higher orders take as long as so many evaluations.
_REWEIGHTING = 5


class Part(NamedTuple, Generic[Data]):
    """One kind of data in a fit, with its rows and its nuisance parameters."""

    data: Data
    rows: np.ndarray
    nuisance: Floats


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Data, and values for the noise and the nuisance parameters from which to fit them.

    Attributes:
        members: The member in use of each family of priors, by the family's first parameter.
        rows: Those to fit. By default all.
        work: Counts the evaluations of all that follows from this hypothesis.
    """

    likelihood: Likelihood
    noise: Noise
    nuisance: Floats
    members: Mapping[str, int] = field(default_factory=dict)
    rows: np.ndarray | None = None
    work: Work = field(default_factory=Work)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.noise.names, *self.likelihood.nuisance_names)

    @property
    def values(self) -> Floats:
        return np.append(self.noise.values, self.nuisance)

    @property
    def effects(self) -> frozenset[Effect]:
        return self.likelihood.effects

    @cached_property
    def parts(self) -> list[Part]:
        parts, row, first = [], 0, 0
        for data in self.likelihood.parts:
            rows = np.arange(row, row := row + data.rows)
            parts.append(Part(data, rows, self.nuisance[first : (first := first + len(data.nuisance_names))]))
        return parts

    def part(self, kind: Callable[..., Data]) -> Part[Data] | None:
        """The first whose data are of this class."""
        return next((part for part in self.parts if isinstance(part.data, cast(type, kind))), None)

    def with_noise(self, noise: Noise) -> Hypothesis:
        return Hypothesis(self.likelihood, noise, self.nuisance, self.members, self.rows, self.work)

    def under(self, likelihood: Likelihood) -> Hypothesis:
        """The same values under another form of the likelihood. New nuisance parameters start at 0."""
        known = dict(zip(self.likelihood.nuisance_names, self.nuisance, strict=True))
        nuisance = np.array([known.get(name, 0.0) for name in likelihood.nuisance_names])
        return Hypothesis(likelihood, self.noise, nuisance, self.members, self.rows, self.work)

    def with_part(self, old: Likelihood, new: Likelihood) -> Hypothesis:
        """The same, under another form of one kind of data."""
        return self.under(reduce(add, (new if data is old else data for data in self.likelihood.parts)))

    def with_own_weights(self) -> Hypothesis:
        """With the weights that these values imply."""
        self.work.spent += _REWEIGHTING * self.likelihood.cost
        return self.under(self.likelihood.reweighted(self.noise, self.nuisance))

    def reweighted(self) -> Fit:
        return self.with_own_weights().solve()

    def at(self, values: Floats) -> Hypothesis:
        noise, nuisance = np.split(values, [len(self.noise.values)])
        return replace(self.with_noise(replace(self.noise, values=noise)), nuisance=nuisance)

    def blocks(self) -> Iterator[Block]:
        names, likelihood = self.names, self.likelihood
        priors = (*likelihood.static_priors, *likelihood.nuisance_priors)
        for first, prior in (*self.noise.priors(), *((names.index(own.names[0]), own) for own in priors)):
            if prior.names[0] not in self.noise.held:
                member = self.members.get(prior.names[0], prior.first)
                yield Block(first + np.arange(len(prior.names)), prior, member)

    def linear_evidence(self) -> float:
        """What a fit would reach from here if the model were linear."""
        laplace = Laplace(self.values, self.evaluate(self.values), tuple(self.blocks()))
        return laplace.evidence - self.likelihood.log_scale

    def evaluate(self, values: Floats) -> Linearisation:
        size = len(self.noise.values)
        self.work.spent += self.likelihood.cost
        linear = self.likelihood.linearise(replace(self.noise, values=values[:size]), values[size:])
        return linear if self.rows is None else linear.only(self.rows)

    def solve(self, *, rounds: int = 3) -> Fit:
        """`rounds` is how often the members of the families of priors may be chosen."""
        blocks, size = tuple(self.blocks()), len(self.noise.values)
        bounds = np.tile([[-np.inf], [np.inf], [1.0]], len(self.values))
        for indices, prior, _ in blocks:
            bounds[:, indices] = prior.lower, prior.upper, prior.step

        found = maximise(
            self.evaluate,
            self.values,
            blocks,
            lambda values: self._region(bounds.copy(), values),
            rounds=rounds,
            settled=self.likelihood.settled,
        )
        noise = replace(self.noise, values=found.values[:size])
        members = {block.prior.names[0]: block.member for block in found.blocks}
        return Fit(self.likelihood, noise, found.values[size:], members, self.rows, self.work, laplace=found)

    def _region(self, bounds: Floats, values: Floats) -> Region:
        """Keep each line in the band, and wide enough that the forward model tells where it is."""
        region = Region(*bounds)
        for index, line in enumerate(self.noise.lines):
            center = self.noise.line_slice(index).start
            likelihood = self.likelihood.at(values[center])
            narrowest = likelihood.narrowest(line.shape, values[center])
            region.lower[center : center + 2] = likelihood.bins.widths[0], np.log(narrowest)
            region.upper[center : center + 2] = likelihood.bins.edges[-2], np.log(likelihood.bins.top)
            region.step[center] = max(np.exp(values[center + 1]), likelihood.typical_resolution)
        return region


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Hypothesis):
    """A hypothesis at the maximum of its posterior, with the Gaussian approximation there."""

    laplace: Laplace

    @property
    def linear(self) -> Linearisation:
        return cast(Linearisation, self.laplace.evaluation)

    @property
    def evidence(self) -> float:
        """The log probability of the data under this form of noise, whatever its parameters."""
        return self.laplace.evidence - self.likelihood.log_scale

    @cached_property
    def posterior(self) -> tuple[Floats, Floats]:
        """The mean and covariance of all parameters, in the order of `names`."""
        mean, covariance = self.laplace.posterior(self.likelihood.tempering)
        for indices, prior, _ in self.laplace.blocks:
            mean[indices] = mean[indices].clip(prior.lower, prior.upper)
        # The mean comes from a linear model. Where it has left the data behind, the maximum stands in for it.
        moved, step = self.evaluate(mean).residual, mean - self.values
        promised = self.linear.residual - self.laplace.jacobian @ step
        if (moved - promised) @ (moved - promised) > _NONLINEAR * self.laplace.variance_scale:
            return self.values, covariance + np.outer(step, step)
        return mean, covariance

    @property
    def mean_noise(self) -> Noise:
        return replace(self.noise, values=self.posterior[0][: len(self.noise.values)])

    def estimate(self, weights: Mapping[str, float], unit: str = "", *, constant: float = 0.0) -> Estimate:
        """A weighted sum of named parameters."""
        (mean, covariance), names = self.posterior, self.names
        gradient = np.zeros(len(names))
        gradient[[names.index(name) for name in weights]] = list(weights.values())
        stderr = np.sqrt(max(float(gradient @ covariance @ gradient), 0))
        return Estimate(float(constant + gradient @ mean), float(stderr), unit)

    def clearly_above_zero(self, name: str) -> Estimate | None:
        found = self.estimate({name: 1})
        return found if found.is_clear and found.value > 0 else None

    def odds_of_spreads(self, data: Likelihood, effect: Effect) -> tuple[Floats, Floats]:
        """The spreads that the trains' own errors may have, and the probability of each."""
        prior = data.variation_prior(effect)
        place = [block.prior.names[0] for block in self.laplace.blocks].index(prior.names[0])
        return prior.precisions[:, 0, 0] ** -0.5, softmax(self.laplace.log_odds[place])

    def line(self, index: int) -> Line:
        (mean, covariance), part = self.posterior, self.noise.line_slice(index)
        line = self.noise.lines[index].estimate(mean[part], covariance[part, part])
        center = self.noise.line(index)[0]
        data, fwhm = self.likelihood.at(center), self.noise.line(index)[1]
        is_doubtful = data.spans_decades and fwhm < min(data.typical_resolution, _RESOLVED * line.fwhm.stderr)
        if fwhm > _AT_BOUND * data.narrowest(line.shape, center) and not is_doubtful:
            return line
        # The bins or the data tell no smaller width from this one, so it may be any narrower.
        width, height = (replace(own, stderr=max(own.stderr, own.value)) for own in (line.fwhm, line.height))
        return replace(line, fwhm=width, height=height)

    def finished(self) -> Fit:
        """With a few more descents, if the last one did not converge."""
        fit = self
        for _ in range(_FURTHER_DESCENTS):
            fit = fit if fit.laplace.converged else fit.solve()
        return fit

    def without(self, rows: np.ndarray) -> Fit:
        """The same form, fitted without these rows."""
        return replace(self, rows=np.setdiff1d(np.arange(self.likelihood.rows), rows)).solve()

    def predicts(self, rows: np.ndarray) -> tuple[Floats, Floats]:
        """The whitened residuals of rows that were left out, and the covariance that they should have."""
        linear = self.likelihood.linearise(self.noise, self.nuisance).only(rows)
        jacobian = linear.jacobian * self.laplace.free
        uncertain = jacobian @ np.linalg.solve(self.laplace.hessian, jacobian.T)
        return linear.residual, self.laplace.variance_scale * np.eye(len(jacobian)) + uncertain
