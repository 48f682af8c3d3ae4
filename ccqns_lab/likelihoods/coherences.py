"""What all data share whose rows are linear in the coherence that a decay sequence leaves."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ccqns_lab.control.channels import Channel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.records import Shape
from ccqns_lab.forward.decays import DecayResponse
from ccqns_lab.likelihoods.base import Likelihood, LineProbe
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.noise import Noise

_BETWEEN_FILTERS = 0.01
_NARROWEST = 0.003  # Of the resolution.


class CoherenceLikelihood(Likelihood):
    """A row reads floor + gain·W.

    Attributes:
        point_of: For each row, the index of its point.
        highest_harmonic: Of a filter, through which a line is looked for.
    """

    shapes = ("gaussian", "lorentzian", "tone", "spin")
    spans_decades = True
    highest_harmonic: int
    point_of: np.ndarray
    value: Floats
    stderr: Floats

    def _set_filters(
        self, points: Sequence[DecayPoint], bins: FrequencyBins, typical: float, *, triggered: bool = False
    ) -> None:
        """`typical` is the length of a typical train."""
        self.points, self.bins, self.typical_resolution = points, bins, 2 * np.pi / typical
        self.response = DecayResponse(points, bins, triggered=triggered)
        # Between the filters a line would need an absurd weight to show, so there the filters' peaks count.
        sensitivity, squared = self.response.kernel.max(axis=0) / bins.widths, bins.centres**2
        peaks = (sensitivity * squared)[:-1].max() / (squared + self.typical_resolution**2)
        self._sensitivity = np.maximum(sensitivity, _BETWEEN_FILTERS * peaks)

    @abstractmethod
    def floor_and_gain(self, noise: Noise, nuisance: Floats) -> tuple[Floats, Floats]: ...

    def predict(self, noise: Noise, nuisance: Floats) -> Floats:
        floor, gain = self.floor_and_gain(noise, nuisance)
        return floor + gain * self.response.coherence(noise)[0][self.point_of]

    def narrowest(self, shape: Shape, center: float) -> float:
        return self.bins.width_at(center) if shape == "lorentzian" else _NARROWEST * self.bins.resolution

    def usual_weight(self, center: Floats, fwhm: Floats, level: float) -> Floats:
        """The weight that would show as a dip, whichever harmonic sees it."""
        return 1 / (np.interp(center, self.bins.centres, self._sensitivity) + 1e-300)

    def aliases(self, noise: Noise, nuisance: Floats, index: int) -> Floats:
        """A dip at the spacing τ allows a line at every odd multiple of π/τ."""
        point, center = self.deepest_dip(noise, nuisance, index), noise.line(index)[0]
        if not point.flips or point.kind == "uhrig":
            return np.zeros(0)
        harmonic = max(2 * round((center * point.total / point.flips / np.pi - 1) / 2) + 1, 1)
        others = np.setdiff1d(np.arange(1, self.highest_harmonic + 1, 2), harmonic) * center / harmonic
        return others[others < self.bins.top]

    def deepest_dip(self, noise: Noise, nuisance: Floats, index: int) -> DecayPoint:
        """The point that a line moves most."""
        moved = self.predict(noise, nuisance) - self.predict(noise.without_lines([index]), nuisance)
        return self.points[self.point_of[np.argmax(np.abs(moved) / self.stderr)]]

    def line_probe(self, noise: Noise, nuisance: Floats) -> LineProbe:
        floor = self.floor_and_gain(noise, nuisance)[0]
        measured = ((self.value - floor) / self.stderr)[:, None]
        without = ((self.predict(noise, nuisance) - floor) / self.stderr)[:, None]

        def residuals(shape: Shape, center: float, fwhm: float, weights: Floats) -> Floats:
            overlap = self.response.line_overlap(shape, np.array([center, np.log(fwhm), 0.0]))[:, 2:]
            return measured - without * self.response.line_factor(shape, overlap * weights)[self.point_of]

        return residuals

    def _along_boxes(self, signal: Floats, channel: Channel, low: Floats, high: Floats) -> Floats:
        """`signal` is each row's gain·W in standard errors."""
        return -signal[:, None] * self.response.box_overlaps(low, high, channel)[self.point_of]


def band_of(point: DecayPoint) -> tuple[float, float]:
    """The fundamental of a point's filter, and the frequency at which its harmonics end."""
    if point.kind == "spin_lock" and point.rabi:
        return point.rabi, 2 * point.rabi + 8 * np.pi / point.total
    cutoff = 4 * np.pi / point.pulse_width if point.flips and point.pulse_width else np.inf
    return np.pi * max(point.flips, 1) / point.total, cutoff
