"""What a fit needs from one kind of data. Likelihoods add, so that all data enter one fit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Shape
from ccqns_lab.likelihoods.effects import VARIATIONS, Effect
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.component import Component
from ccqns_lab.spectra.noise import Noise
from ccqns_lab.spectra.priors import Prior

_BLOCK = 1 << 21

LineProbe = Callable[[Shape, float, float, Floats], Floats]
"""From a line's shape, centre, FWHM and k weights, the residuals with that line added, shape (rows, k)."""


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The data near one noise model, in units of their standard errors.

    Attributes:
        residual: Measured less predicted, shape (rows,).
        derivatives: Gives the Jacobian, which a rejected step never needs.
        along_boxes: The prediction's change for 1/s more noise on a channel between each low and high
            frequency, shape (rows, boxes).
    """

    residual: Floats
    derivatives: Callable[[], Floats]
    along_boxes: Callable[[Channel, Floats, Floats], Floats]

    @cached_property
    def jacobian(self) -> Floats:
        """Of the prediction, by the noise's values and then by the nuisance parameters."""
        return self.derivatives()

    def box_moments(
        self, channels: Sequence[Channel], low: Floats, high: Floats, columns: Floats
    ) -> tuple[Floats, Floats]:
        """For boxes on k channels, their products with each other and with the columns.

        The shapes are (boxes, k, k) and (boxes, k, columns). A few boxes are held at a time.
        """
        squares, products = [], []
        for part in np.array_split(np.arange(len(low)), 1 + len(low) * len(self.residual) // _BLOCK):
            boxes = np.stack([self.along_boxes(channel, low[part], high[part]) for channel in channels])
            squares.append(np.einsum("krb,lrb->bkl", boxes, boxes))
            products.append((columns.T @ boxes).transpose(2, 0, 1))
        return np.concatenate(squares), np.concatenate(products)

    def only(self, rows: np.ndarray) -> Linearisation:
        return Linearisation(
            self.residual[rows], lambda: self.jacobian[rows], lambda *boxes: self.along_boxes(*boxes)[rows]
        )


class Likelihood(ABC):
    """One kind of data under a noise model, with named nuisance parameters. It never changes once made.

    Attributes:
        bins: Fine enough for the data's filters.
        typical_resolution: 2π over the length of a typical train.
        most_lines: How many lines the data can tell apart. With more, any data would fit.
        static_priors: On those static parameters that the data constrain. The others are held.
        nuisance_priors: On all nuisance parameters, in their order. Those of the `varied` effects come last.
        components: Those that every model of these data has. They start at 0.
        source: The kind of measurement, for messages.
        effects: Those that it allows for, as far as they concern it.
        offers: The effects that it takes as further parameters, which start at 0.
        groups: The rows of each sequence or curve, by a name for messages.
        tolerance: How many times too large χ² must be to refute a fit.
        shapes: The line shapes that the forward model knows.
        spans_decades: Whether frequencies are better counted on a logarithmic scale.
        is_slow: Whether the data constrain only noise that is quasi-static during any train.
        log_scale: Σ log σ of errors that were estimated, without which two estimates cannot be compared.
        tempering: As `Laplace.posterior` takes it.
        settled: As `maximise` takes it. A Jacobian that is only approximate needs more.
    """

    bins: FrequencyBins
    typical_resolution: float
    most_lines: int
    static_priors: tuple[Prior, ...]
    nuisance_priors: tuple[Prior, ...]
    groups: Mapping[str, np.ndarray]
    tolerance: float
    source: str
    components: tuple[Component, ...] = ()
    effects: frozenset[Effect] = frozenset()
    offers: tuple[Effect, ...] = ()
    shapes: tuple[Shape, ...] = ("gaussian", "lorentzian")
    spans_decades = False
    is_slow = False
    log_scale = 0.0
    tempering = 1.0
    settled = 0.01

    @abstractmethod
    def linearise(self, noise: Noise, nuisance: Floats) -> Linearisation: ...

    @abstractmethod
    def reweighted(self, noise: Noise, nuisance: Floats) -> Likelihood:
        """With the weights, and whatever else is held during a fit, taken from these values."""

    def allowing(self, effects: Collection[Effect]) -> Self:
        """With these effects and no others. Its weights follow once it is reweighted."""
        new, kept = copy(self), self.nuisance_priors[: len(self.nuisance_priors) - len(self.varied)]
        new.effects = frozenset(effects)
        new.nuisance_priors = (*kept, *map(new.variation_prior, new.varied))
        return new

    def with_model_error(self) -> Likelihood:
        """With any errors of the model that an initial guess left out, once it is reweighted."""
        return self

    @property
    def varied(self) -> list[Effect]:
        """The effects under which each of its trains has an error of its own."""
        return [effect for effect in VARIATIONS if effect in self.effects and effect in self.offers]

    def variation_prior(self, effect: Effect) -> Prior:
        raise NotImplementedError

    def own_errors(self, nuisance: Floats, trains: int) -> Floats:
        """Each train's error under each of the `VARIATIONS`, shape (trains, 2)."""
        errors, own = (
            np.zeros((trains, len(VARIATIONS))),
            nuisance[len(nuisance) - trains * len(self.varied) :],
        )
        errors[:, list(map(VARIATIONS.index, self.varied))] = own.reshape(len(self.varied), trains).T
        return errors

    @property
    def cost(self) -> float:
        """How many evaluations one counts as, for its many trains, detunings or noise realisations."""
        return 1.0

    @property
    def nuisance_names(self) -> tuple[str, ...]:
        return tuple(name for prior in self.nuisance_priors for name in prior.names)

    @property
    def usual_nuisance(self) -> Floats:
        return np.concatenate([prior.means[0] for prior in self.nuisance_priors])

    @property
    def rows(self) -> int:
        return len(next(iter(self.groups.values())))

    @property
    def parts(self) -> tuple[Likelihood, ...]:
        return (self,)

    @property
    def span(self) -> FrequencyBins:
        """Bins for all frequencies. Where there are trains, `bins` leave out those of slow data."""
        return self.bins

    @property
    def has_bands(self) -> bool:
        """Whether the result should say which of the `sources` constrains which frequencies."""
        return self.is_slow

    @property
    def sources(self) -> Mapping[str, np.ndarray]:
        """The rows of each kind of measurement."""
        return {self.source: np.arange(self.rows)}

    def at(self, omega: float) -> Likelihood:
        """The data whose bins and resolution suit a line at this frequency."""
        return self

    def narrowest(self, shape: Shape, center: float) -> float:
        """The least FWHM at which the forward model still tells where a line is."""
        return self.bins.width_at(center)

    def usual_weight(self, center: Floats, fwhm: Floats, level: float) -> Floats:
        """The weight that the prior expects of a line: by default, as high as the background's `level`."""
        return fwhm * level

    def usual_share(self, channel: Channel) -> float:
        """The spectrum that the prior expects on a channel, over that of dephasing."""
        return 1.0

    def aliases(self, noise: Noise, nuisance: Floats, index: int) -> Floats:
        """Other centres at which a line would be seen by the same rows, through another harmonic."""
        return np.zeros(0)

    def line_probe(self, noise: Noise, nuisance: Floats) -> LineProbe:
        """By default it is linear in the weight, and takes any line for a box."""
        linear = self.linearise(noise, nuisance)

        def residuals(shape: Shape, center: float, fwhm: float, weights: Floats) -> Floats:
            box = linear.along_boxes(DEPHASING, *(center + fwhm * np.array([[-0.5], [0.5]])))
            return linear.residual[:, None] - box * weights / fwhm

        return residuals

    def __add__(self, other: Likelihood) -> Likelihood:
        return JointLikelihood((*self.parts, *other.parts))


class JointLikelihood(Likelihood):
    """Independent data of one noise model. Rows and nuisance parameters follow the order of the parts."""

    def __init__(self, parts: Sequence[Likelihood]) -> None:
        self._parts = tuple(parts)
        fast = [part for part in parts if not part.is_slow]
        self._slow = next((part for part in parts if part.is_slow), None)
        self.bins = fast[0].bins if len(fast) == 1 else _covering(fast)
        self.typical_resolution = min(part.typical_resolution for part in fast)
        self.most_lines = sum(part.most_lines for part in parts)
        # Where two parts have a prior on one static term, the later one stands.
        self.static_priors = tuple({p.names: p for part in parts for p in part.static_priors}.values())
        self.nuisance_priors = tuple(prior for part in parts for prior in part.nuisance_priors)
        edges = np.cumsum([0, *(part.rows for part in parts)])
        self.groups = {
            name: np.pad(rows, (before, edges[-1] - before - len(rows)))
            for part, before in zip(parts, edges, strict=False)
            for name, rows in part.groups.items()
        }
        self.tolerance = max(part.tolerance for part in parts)
        self.shapes = tuple(shape for shape in fast[0].shapes if all(shape in part.shapes for part in fast))
        self.spans_decades = any(part.spans_decades for part in parts)
        self.tempering = min(part.tempering for part in parts)
        self.settled = max(part.settled for part in parts)
        self.components = tuple({type(own): own for part in parts for own in part.components}.values())
        self.effects = parts[0].effects
        self.offers = tuple(effect for part in parts for effect in part.offers)
        self.log_scale = sum(part.log_scale for part in parts)

    @property
    def parts(self) -> tuple[Likelihood, ...]:
        return self._parts

    @cached_property
    def span(self) -> FrequencyBins:
        return _covering(self.parts) if self._slow else self.bins

    @property
    def has_bands(self) -> bool:
        return any(part.has_bands for part in self.parts)

    @property
    def sources(self) -> Mapping[str, np.ndarray]:
        firsts = np.cumsum([0, *(part.rows for part in self.parts)])
        parts = zip(self.parts, firsts, strict=False)
        return {name: first + rows for part, first in parts for name, rows in part.sources.items()}

    def at(self, omega: float) -> Likelihood:
        if self._slow is None:
            return self
        is_slow = omega < min(self._slow.bins.top, self.bins.resolution)
        return (self._slow if is_slow else self._fast).at(omega)

    @cached_property
    def _fast(self) -> Likelihood:
        fast = [part for part in self.parts if not part.is_slow]
        return fast[0] if len(fast) == 1 else JointLikelihood(fast)

    @property
    def cost(self) -> float:
        return max(part.cost for part in self.parts)

    def linearise(self, noise: Noise, nuisance: Floats) -> Linearisation:
        linear, size = [part.linearise(noise, own) for part, own in self._split(nuisance)], len(noise.values)

        def derivatives() -> Floats:
            by_noise = np.vstack([part.jacobian[:, :size] for part in linear])
            return np.hstack([by_noise, block_diag(*(part.jacobian[:, size:] for part in linear))])

        return Linearisation(
            np.concatenate([part.residual for part in linear]),
            derivatives,
            lambda *boxes: np.vstack([part.along_boxes(*boxes) for part in linear]),
        )

    def reweighted(self, noise: Noise, nuisance: Floats) -> Likelihood:
        return JointLikelihood([part.reweighted(noise, own) for part, own in self._split(nuisance)])

    def allowing(self, effects: Collection[Effect]) -> Self:
        return type(self)([part.allowing(effects) for part in self.parts])

    def with_model_error(self) -> Likelihood:
        parts = tuple(part.with_model_error() for part in self.parts)
        return self if parts == self.parts else JointLikelihood(parts)

    def narrowest(self, shape: Shape, center: float) -> float:
        return min(part.narrowest(shape, center) for part in self.parts)

    def usual_share(self, channel: Channel) -> float:
        return min(part.usual_share(channel) for part in self.parts)

    def aliases(self, noise: Noise, nuisance: Floats, index: int) -> Floats:
        return np.concatenate([part.aliases(noise, own, index) for part, own in self._split(nuisance)])

    def line_probe(self, noise: Noise, nuisance: Floats) -> LineProbe:
        probes = [part.line_probe(noise, own) for part, own in self._split(nuisance)]
        return lambda *line: np.vstack([probe(*line) for probe in probes])

    def _split(self, nuisance: Floats) -> Iterator[tuple[Likelihood, Floats]]:
        ends = np.cumsum([len(part.nuisance_names) for part in self.parts])
        return zip(self.parts, np.split(nuisance, ends[:-1]), strict=True)


def _covering(parts: Sequence[Likelihood]) -> FrequencyBins:
    return FrequencyBins.covering(
        min(part.bins.resolution for part in parts), max(part.bins.top for part in parts)
    )
