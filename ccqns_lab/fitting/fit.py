"""A noise model fitted to a likelihood."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from ccqns_lab.control.channels import Channel, CrossChannel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Estimate, Line
from ccqns_lab.fitting.solver import Block, Laplace, Region, maximise
from ccqns_lab.likelihoods.base import Likelihood, Linearisation, Start
from ccqns_lab.spectra.background import Background, Spline
from ccqns_lab.spectra.coherency import NODES, Coherency
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.noise import STATICS, Noise
from ccqns_lab.spectra.priors import Prior

Part = TypeVar("Part", bound=Likelihood)

# The χ² by which a linear model may miss the real one.
_NONLINEAR = 2.0
_AT_BOUND = 1.01


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Data, and values for the noise and the nuisance parameters from which to fit them.

    Attributes:
        members: The member in use of each family of priors, by the family's first parameter.
        rows: Those to fit. By default all.
    """

    likelihood: Likelihood
    noise: Noise
    nuisance: Floats
    members: Mapping[str, int]
    rows: np.ndarray | None = None

    @classmethod
    def starting(cls, start: Start, spline: Spline, terms: Sequence[Channel | CrossChannel]) -> Hypothesis:
        """With a stiff background on each channel, coherencies of 0, and no line."""
        backgrounds = tuple(
            Background(
                spline, each, start.level * start.likelihood.usual_share(each), start.pivot, stiff=True
            )
            for each in terms
            if isinstance(each, Channel)
        )
        coherencies = tuple(
            Coherency.beside(each, spline) for each in terms if isinstance(each, CrossChannel)
        )
        nodes = np.log(start.level) + start.slope * np.log(np.hypot(spline.omega, spline.scale) / start.pivot)
        if start.anchors and not start.likelihood.is_slow:
            known = sorted(
                [*(each for each in start.anchors if each[0] < start.pivot), (start.pivot, start.level)]
            )
            below = spline.omega < start.pivot
            nodes[below] = np.interp(np.log(np.hypot(spline.omega, spline.scale)[below]), *np.log(known).T)
        levels = [nodes + np.log(each.level / start.level) for each in backgrounds]
        values = np.concatenate([start.statics, *levels, np.zeros(NODES * len(coherencies))])
        noise = Noise(values, backgrounds, coherencies=coherencies)
        if start.fluctuator is not None:
            jumping = (Fluctuator.near(start.fluctuator),)
            noise = replace(noise, values=np.append(noise.values, start.fluctuator), fluctuators=jumping)
        return cls(start.likelihood, noise, start.nuisance, {})

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.noise.names, *self.likelihood.nuisance_names)

    @property
    def values(self) -> Floats:
        return np.append(self.noise.values, self.nuisance)

    def with_noise(self, noise: Noise) -> Hypothesis:
        return Hypothesis(self.likelihood, noise, self.nuisance, self.members, self.rows)

    def part(self, kind: type[Part]) -> tuple[Part, np.ndarray, Floats] | None:
        """The likelihood's part of this kind, with its rows and its nuisance parameters."""
        row = first = 0
        for each in self.likelihood.parts:
            if isinstance(each, kind):
                rows = np.arange(row, row + each.rows)
                return each, rows, self.nuisance[first : first + len(each.nuisance_names)]
            row, first = row + each.rows, first + len(each.nuisance_names)
        return None

    def blocks(self) -> Iterator[Block]:
        def block(first: int, prior: Prior) -> Block:
            return Block(
                first + np.arange(len(prior.names)), prior, self.members.get(prior.names[0], prior.first)
            )

        noise, first = self.noise, len(self.noise.values)
        yield from (block(STATICS.index(each.names[0]), each) for each in self.likelihood.static_priors)
        for index, background in enumerate(noise.backgrounds):
            yield block(noise.background_slice(index).start, background.prior)
        for index, fluctuator in enumerate(noise.fluctuators):
            yield block(noise.fluctuator_slice(index).start, cast(Prior, fluctuator.prior))
        for index, line in enumerate(noise.lines):
            yield block(noise.line_slice(index).start, cast(Prior, line.prior))
        yield from (block(*each) for each in noise.other_priors())
        for prior in self.likelihood.nuisance_priors:
            yield block(first, prior)
            first += len(prior.names)

    def evaluate(self, values: Floats) -> Linearisation:
        size = len(self.noise.values)
        linear = self.likelihood.linearise(replace(self.noise, values=values[:size]), values[size:])
        return linear if self.rows is None else linear.only(self.rows)

    def solve(self, *, rounds: int = 3) -> Fit:
        """`rounds` is how often the members of the families of priors may be chosen."""
        blocks, size = tuple(self.blocks()), len(self.noise.values)
        bounds = np.tile([[-np.inf], [np.inf], [1.0]], len(self.values))
        for indices, prior, _ in blocks:
            bounds[0, indices], bounds[2, indices] = prior.lower, prior.step

        found = maximise(
            self.evaluate,
            self.values,
            blocks,
            lambda values: self._region(bounds.copy(), values),
            rounds=rounds,
            settled=self.likelihood.settled,
        )
        noise = replace(self.noise, values=found.values[:size])
        members = {each.prior.names[0]: each.member for each in found.blocks}
        return Fit(self.likelihood, noise, found.values[size:], members, self.rows, laplace=found)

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
        mean, covariance = self.laplace.posterior(self.likelihood.hedge)
        for indices, prior, _ in self.laplace.blocks:
            mean[indices] = mean[indices].clip(prior.lower)
        # The mean comes from a linear model. Where it has left the data behind, the maximum stands in for it.
        moved, step = self.evaluate(mean).residual, mean - self.values
        promised = self.linear.residual - self.laplace.jacobian @ step
        if (moved - promised) @ (moved - promised) > _NONLINEAR * self.laplace.inflation:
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

    def line(self, index: int) -> Line:
        (mean, covariance), part = self.posterior, self.noise.line_slice(index)
        line = self.noise.lines[index].estimate(mean[part], covariance[part, part])
        center = self.noise.line(index)[0]
        if self.noise.line(index)[1] > _AT_BOUND * self.likelihood.at(center).narrowest(line.shape, center):
            return line
        # The fit holds it at the least width that the bins can tell, and it may be any narrower.
        fwhm, height = (
            replace(each, stderr=max(each.stderr, each.value)) for each in (line.fwhm, line.height)
        )
        return replace(line, fwhm=fwhm, height=height)

    def refreshed(self) -> Fit:
        """Fitted again, with the weights that these values imply."""
        return replace(self, likelihood=self.likelihood.refreshed(self.noise, self.nuisance)).solve()

    def without(self, rows: np.ndarray) -> Fit:
        """The same form, fitted without these rows."""
        return replace(self, rows=np.setdiff1d(np.arange(self.likelihood.rows), rows)).solve()

    def predicts(self, rows: np.ndarray) -> tuple[Floats, Floats]:
        """The whitened residuals of rows that were left out, and the covariance that they should have."""
        linear = self.likelihood.linearise(self.noise, self.nuisance).only(rows)
        jacobian = linear.jacobian * self.laplace.free
        uncertain = jacobian @ np.linalg.solve(self.laplace.hessian, jacobian.T)
        return linear.residual, self.laplace.inflation * np.eye(len(jacobian)) + uncertain
