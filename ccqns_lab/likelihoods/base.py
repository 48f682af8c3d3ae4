"""What a fit needs from one kind of data. Likelihoods add, so that all data enter one fit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import block_diag

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Shape
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.noise import STATICS, Noise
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
        self, channel: Channel, low: Floats, high: Floats, columns: Floats
    ) -> tuple[Floats, Floats]:
        """Each box's sum of squares, and its products with the columns, a few boxes at a time."""
        squares, products = [], []
        for part in np.array_split(np.arange(len(low)), 1 + len(low) * len(self.residual) // _BLOCK):
            boxes = self.along_boxes(channel, low[part], high[part])
            squares.append(np.einsum("rb,rb->b", boxes, boxes))
            products.append(columns.T @ boxes)
        return np.concatenate(squares), np.hstack(products)

    def only(self, rows: np.ndarray) -> Linearisation:
        return Linearisation(
            self.residual[rows], lambda: self.jacobian[rows], lambda *boxes: self.along_boxes(*boxes)[rows]
        )


@dataclass(frozen=True, eq=False)
class Start:
    """Values that roughly suit the data, read from the data alone.

    Attributes:
        likelihood: With the weights, and the nuisance parameters, that go with these values.
        level: The spectrum is about level·(ω/pivot)^slope.
        line: The shape, centre and weight of a narrow line to begin with.
        fluctuator: The parameters of one to begin with.
        anchors: Frequencies far below the pivot, each with about the spectrum there.
    """

    likelihood: Likelihood
    statics: Floats
    nuisance: Floats
    level: float
    pivot: float
    slope: float = 0.0
    line: tuple[Shape, float, float] | None = None
    fluctuator: Floats | None = None
    anchors: tuple[tuple[float, float], ...] = ()


class Likelihood(ABC):
    """One kind of data under a noise model, with named nuisance parameters. It never changes once made.

    Attributes:
        bins: Fine enough for the data's filters.
        typical_resolution: 2π over the length of a typical train.
        most_lines: How many lines the data can tell apart. With more, any data would fit.
        static_priors: On those `STATICS` that the data speak of. The others are held.
        nuisance_priors: On all nuisance parameters, in their order.
        groups: The rows of each sequence or curve, by a name for messages.
        tolerance: How many times too large χ² must be to refute a fit.
        shapes: The line shapes that the forward model knows.
        spans_decades: Whether frequencies are better counted on a logarithmic scale.
        is_slow: Whether the data speak of noise that holds still during any train.
        log_scale: Σ log σ of errors that were estimated, without which two estimates cannot be compared.
        hedge: As `Laplace.posterior` takes it.
        settled: As `maximise` takes it. A Jacobian that is only approximate needs more.
    """

    bins: FrequencyBins
    typical_resolution: float
    most_lines: int
    static_priors: tuple[Prior, ...]
    nuisance_priors: tuple[Prior, ...]
    groups: Mapping[str, np.ndarray]
    tolerance: float
    shapes: tuple[Shape, ...] = ("gaussian", "lorentzian")
    spans_decades = False
    is_slow = False
    log_scale = 0.0
    hedge = 1.0
    settled = 0.01

    @abstractmethod
    def starts(self) -> Iterator[Sequence[Start]]:
        """Groups of starts, the likeliest group first. Within a group the evidence decides."""

    @abstractmethod
    def linearise(self, noise: Noise, nuisance: Floats) -> Linearisation: ...

    @abstractmethod
    def refreshed(self, noise: Noise, nuisance: Floats) -> Likelihood:
        """With the weights, and whatever else is held during a fit, taken from these values."""

    def wary(self) -> Likelihood:
        """With any errors of the model that a start left out. They take effect once it is refreshed."""
        return self

    @property
    def nuisance_names(self) -> tuple[str, ...]:
        return tuple(name for prior in self.nuisance_priors for name in prior.names)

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
        """Whether the result should say which of the `sources` speaks for which frequencies."""
        return self.is_slow

    @property
    def sources(self) -> Mapping[str, np.ndarray]:
        """The rows of each kind of measurement."""
        return {
            "record" if self.is_slow else "decays" if self.spans_decades else "trains": np.arange(self.rows)
        }

    @property
    def hides_misfit(self) -> bool:
        """Whether its model errs so widely that a good χ² is no reason to skip later starts."""
        return False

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
        fast = [each for each in parts if not each.is_slow]
        self._slow = next((each for each in parts if each.is_slow), None)
        self.bins = fast[0].bins if len(fast) == 1 else _covering(fast)
        self.typical_resolution = min(each.typical_resolution for each in fast)
        self.most_lines = sum(each.most_lines for each in parts)
        # Where two parts have a prior on one static term, the later one stands.
        self.static_priors = tuple({p.names: p for each in parts for p in each.static_priors}.values())
        self.nuisance_priors = tuple(prior for each in parts for prior in each.nuisance_priors)
        edges = np.cumsum([0, *(each.rows for each in parts)])
        self.groups = {
            name: np.pad(rows, (before, edges[-1] - before - len(rows)))
            for each, before in zip(parts, edges, strict=False)
            for name, rows in each.groups.items()
        }
        self.tolerance = max(each.tolerance for each in parts)
        self.shapes = tuple(shape for shape in fast[0].shapes if all(shape in each.shapes for each in fast))
        self.spans_decades = any(each.spans_decades for each in parts)
        self.hedge = min(each.hedge for each in parts)
        self.settled = max(each.settled for each in parts)
        self.log_scale = sum(each.log_scale for each in parts)

    @property
    def parts(self) -> tuple[Likelihood, ...]:
        return self._parts

    @cached_property
    def span(self) -> FrequencyBins:
        return _covering(self.parts) if self._slow else self.bins

    @property
    def has_bands(self) -> bool:
        return any(each.has_bands for each in self.parts)

    @property
    def sources(self) -> Mapping[str, np.ndarray]:
        firsts = np.cumsum([0, *(each.rows for each in self.parts)])
        parts = zip(self.parts, firsts, strict=False)
        return {name: first + rows for each, first in parts for name, rows in each.sources.items()}

    def at(self, omega: float) -> Likelihood:
        if self._slow is None:
            return self
        return self._slow.at(omega) if omega < min(self._slow.bins.top, self.bins.resolution) else self._fast

    @cached_property
    def _fast(self) -> Likelihood:
        fast = [each for each in self.parts if not each.is_slow]
        return fast[0] if len(fast) == 1 else JointLikelihood(fast)

    def starts(self) -> Iterator[Sequence[Start]]:
        for groups in product(*(each.starts() for each in self.parts)):
            yield [_joined(starts) for starts in product(*groups)]

    def linearise(self, noise: Noise, nuisance: Floats) -> Linearisation:
        own, size = [each.linearise(noise, part) for each, part in self._split(nuisance)], len(noise.values)

        def derivatives() -> Floats:
            by_noise = np.vstack([each.jacobian[:, :size] for each in own])
            return np.hstack([by_noise, block_diag(*(each.jacobian[:, size:] for each in own))])

        return Linearisation(
            np.concatenate([each.residual for each in own]),
            derivatives,
            lambda *boxes: np.vstack([each.along_boxes(*boxes) for each in own]),
        )

    def refreshed(self, noise: Noise, nuisance: Floats) -> Likelihood:
        return JointLikelihood([each.refreshed(noise, part) for each, part in self._split(nuisance)])

    def wary(self) -> Likelihood:
        parts = tuple(each.wary() for each in self.parts)
        return self if parts == self.parts else JointLikelihood(parts)

    def narrowest(self, shape: Shape, center: float) -> float:
        return min(each.narrowest(shape, center) for each in self.parts)

    def usual_share(self, channel: Channel) -> float:
        return min(each.usual_share(channel) for each in self.parts)

    def aliases(self, noise: Noise, nuisance: Floats, index: int) -> Floats:
        return np.concatenate([each.aliases(noise, part, index) for each, part in self._split(nuisance)])

    def line_probe(self, noise: Noise, nuisance: Floats) -> LineProbe:
        probes = [each.line_probe(noise, part) for each, part in self._split(nuisance)]
        return lambda *line: np.vstack([probe(*line) for probe in probes])

    def _split(self, nuisance: Floats) -> Iterator[tuple[Likelihood, Floats]]:
        ends = np.cumsum([len(each.nuisance_names) for each in self.parts])
        return zip(self.parts, np.split(nuisance, ends[:-1]), strict=True)


def _covering(parts: Sequence[Likelihood]) -> FrequencyBins:
    return FrequencyBins.covering(
        min(each.bins.resolution for each in parts), max(each.bins.top for each in parts)
    )


def _joined(starts: Sequence[Start]) -> Start:
    """The last fast part's spectrum, and each static term from the last part that has a prior on it."""
    statics = np.zeros(len(STATICS))
    for start in starts:
        own = [STATICS.index(name) for prior in start.likelihood.static_priors for name in prior.names]
        statics[own] = start.statics[own]
    return replace(
        [each for each in starts if not each.likelihood.is_slow][-1],
        anchors=tuple(anchor for each in starts for anchor in each.anchors),
        likelihood=JointLikelihood([each.likelihood for each in starts]),
        statics=statics,
        fluctuator=next((each.fluctuator for each in starts if each.fluctuator is not None), None),
        nuisance=np.concatenate([each.nuisance for each in starts]),
    )
