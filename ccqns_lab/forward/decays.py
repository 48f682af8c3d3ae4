"""What a decay sequence leaves of the coherence under a noise model.

    W = exp(−χ − 2σ²|F(0)|² − T/2T1 − Nε) · Π f(χ_line)

χ is the overlap of the spectrum with the filter, σ² the static variance, and ε what each of the N pulses
loses. A line's own overlap χ_line enters as f = exp(−χ) for Gaussian noise, J₀(2√χ) for a tone of fixed
amplitude, and about cos √(2χ) for one weakly coupled spin. Other noise that is not Gaussian has an exact
factor of its own. A `t1` sequence leaves exp(−T/T1).

Noise on x and y adds to χ as if Ramsey stored x, and every other train stored y under pulses about y. Noise
in the drive, and cross-spectra, then leave the state alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse
from scipy.special import j0

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.records import Shape
from ccqns_lab.forward.decay_filters import DecayFilters
from ccqns_lab.spectra.background import Background
from ccqns_lab.spectra.bins import FrequencyBins, running_sums
from ccqns_lab.spectra.component import Component, with_slopes
from ccqns_lab.spectra.lines import COHERENT, FWHM_PER_SIGMA, PARAMETERS, SpectralLine, TriggeredTone
from ccqns_lab.spectra.noise import STATIC_PARAMETERS, Noise
from ccqns_lab.spectra.pulse_errors import PulseErrors

# A line narrower than this many bins is integrated on nodes of its own.
_NARROW_BINS = 4
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
# Takes a function on the nodes to its mean, and to the mean's derivatives by the centre (times σ) and log σ.
_MOMENTS = (
    np.stack([_NODES, _NODES**2 - 1, np.ones(12)], axis=1) * _NODE_WEIGHTS[:, None] / np.sqrt(2 * np.pi)
)
# Up to this σ·T, the nodes follow a filter's fringes to 1%.
_MOST_PHASE = 3.5
_LARGEST_EXPONENT = 50.0
# Every f is smooth in χ, so a step this small gives its slope to six digits.
_DIFFERENCE = 1e-6
# In log ω. Linear interpolation over this step follows a power law of exponent 2 to 0.1%.
_COARSE_STEP = 0.035
_BLOCK = 256
# A train is matched to a line within this log ratio, and its split filter shows from this phase.
_MATCHED, _SPLIT_SHOWS = 0.4, 0.4


class DecayResponse:
    """W of these points, on these bins.

    Args:
        triggered: Whether triggered tones keep their phase, and so enter `phases` in place of W.

    Attributes:
        amplitude_error: Of pulses about y. It splits a filter's peak in two, at 1 ± that times its frequency.
    """

    amplitude_error = 0.0

    def __init__(self, points: Sequence[DecayPoint], bins: FrequencyBins, *, triggered: bool = False) -> None:
        self.filters, self.bins, self._triggered = DecayFilters(points), bins, triggered
        self._exposures = cache(lambda errors: errors.of_points(points))
        self.kernel, self._points = self.filters.kernel(bins), points
        self._kernels = {DEPHASING: self.kernel}
        self._locked = np.array([point.kind == "spin_lock" for point in points])
        self._flips = np.array([point.flips for point in points])
        self._about_y = np.array([point.kind in ("cpmg", "spin_lock") for point in points])
        self._fundamentals = np.array(
            [point.rabi or np.pi * max(point.flips, 1) / (point.total or 1) for point in points]
        )
        self._even = np.array([point.kind not in ("spin_lock", "uhrig", "t1") for point in points])
        self._by_static = np.zeros((len(points), len(STATIC_PARAMETERS)))
        relaxing = [1.0 if point.kind == "t1" else 0.5 for point in points]
        self._by_static[:, STATIC_PARAMETERS.index("relaxation")] = self.filters.total * relaxing
        self._by_static[:, STATIC_PARAMETERS.index("static_variance")] = (
            2 * self.filters.power(np.zeros(1))[:, 0]
        )

    def coherence(self, noise: Noise) -> tuple[Floats, Callable[[], Floats]]:
        """W of each point, and a function that gives its Jacobian in the noise's values."""
        exponent, gaussian, exact = self._by_static @ noise.static_values, [], []
        for component, part in noise.parts.items():
            values, channel = noise.values[part], component.channel
            if self._triggered and isinstance(component, TriggeredTone):
                continue
            if isinstance(component, SpectralLine) and channel == DEPHASING:
                own = slice(part.start, part.start + len(PARAMETERS))
                exact.append((own, *self._line_factor(component.shape, values)))
            elif isinstance(component, PulseErrors):
                exponent = exponent + (exposures := self._exposures(component)) @ values
                gaussian.append((part, exposures, np.eye(len(values))))
            elif not component.is_gaussian:
                exact.append((part, *with_slopes(partial(self._exact_factor, component), values)))
            elif isinstance(channel, Channel):
                is_smooth = isinstance(component, Background) and channel == DEPHASING
                bins, kernel = self._coarse if is_smooth else (self.bins, self.kernel_of(channel))
                spectrum, by_own = component.on_bins(values, bins)
                exponent = exponent + kernel @ spectrum
                gaussian.append((part, kernel, by_own))
        decayed = np.exp(-np.clip(exponent, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        factors = np.array([decayed, *(factor for _, factor, _ in exact)])
        value = factors.prod(axis=0)

        def jacobian() -> Floats:
            columns = np.zeros((len(value), len(noise.values)))
            columns[:, : len(STATIC_PARAMETERS)] = -value[:, None] * self._by_static
            for part, kernel, by_own in gaussian:
                columns[:, part] = -value[:, None] * (kernel @ by_own)
            for index, (part, _, slopes) in enumerate(exact, start=1):
                columns[:, part] = np.delete(factors, index, axis=0).prod(axis=0)[:, None] * slopes
            return columns

        return value, jacobian

    def phases(self, noise: Noise) -> tuple[Floats, Floats]:
        """The angle 2∫B·y_z dt that triggered tones turn the state by, with its Jacobian."""
        phases, jacobian = np.zeros(len(self._flips)), np.zeros((len(self._flips), len(noise.values)))
        if not (tones := noise.all(TriggeredTone)):
            return phases, jacobian
        centers, _, log_weights, offsets = np.transpose([noise.values_of(tone) for tone in tones])
        both = self.tone_phasors(np.append(centers, centers * (1 + _DIFFERENCE)))
        here, above = np.split(both, 2, axis=1) * np.exp(log_weights / 2 + 1j * offsets)
        slopes = np.stack(
            [(above - here).real / (_DIFFERENCE * centers), 0 * here.real, here.real / 2, -here.imag], -1
        )
        for index, tone in enumerate(tones):
            jacobian[:, noise.parts[tone]] = slopes[:, index]
        return here.real.sum(axis=1), jacobian

    def tone_phasors(self, centers: Floats) -> Complexes:
        """Times √weight·e^{i·phase}, their real parts are those angles. Shape (points, centres)."""
        return 2 * np.sqrt(2 / np.pi) * self.filters.along_z(centers)

    def kernel_of(self, channel: Channel) -> Floats:
        if channel not in self._kernels:
            kinds = np.array([point.kind for point in self._points])[:, None]
            free = DecayFilters([DecayPoint(0, point.total, 1.0) for point in self._points]).kernel(self.bins)
            x, y, _ = channel.axis or (0, 0, 0)
            self._kernels[channel] = (x**2 + y**2) * (kinds == "t1") * free + self.kernel * np.where(
                kinds == "ramsey", y**2, x**2
            )
        return self._kernels[channel]

    @cached_property
    def _coarse(self) -> tuple[FrequencyBins, Floats]:
        """Fewer bins for a smooth background, and the kernel for one that is linear between their centres."""
        bins = self.bins
        steps = (np.arcsinh(bins.edges / bins.resolution) / _COARSE_STEP).astype(int)
        coarse = replace(bins, edges=bins.edges[np.unique(steps, return_index=True)[1]])
        place = np.interp(bins.centres, coarse.centres, np.arange(len(coarse.centres)))
        lower, fine = np.minimum(place.astype(int), len(coarse.centres) - 2), np.arange(len(place))
        shares = np.append(1 + lower - place, place - lower), (np.append(lower, lower + 1), np.tile(fine, 2))
        blocks = np.array_split(self.kernel, 1 + len(self.kernel) // _BLOCK)
        return coarse, np.vstack([block @ sparse.csr_array(shares).T for block in blocks])

    def _line_factor(self, shape: Shape, values: Floats) -> tuple[Floats, Floats]:
        """A line's factor of W, with the Jacobian."""
        overlap = self.line_overlap(shape, values)
        factor, above = self.line_factor(shape, overlap[:, 2:] + [0, _DIFFERENCE]).T
        return factor, ((above - factor) / _DIFFERENCE)[:, None] * overlap

    def _exact_factor(self, component: Component, values: Floats) -> Floats:
        """Under a spin lock or Uhrig's pulses the component counts as Gaussian, unless it knows better."""
        found, even = np.ones(len(self._flips)), self._even
        found[even] = component.exact_coherence(values, self._flips[even], self.filters.total[even])
        if (driven := component.under_drive(values, self._coarse[0].centres)) is not None:
            return found * np.exp(-np.maximum(self._beyond_ideal @ driven, -_LARGEST_EXPONENT))
        found[~even] = np.exp(-self.kernel[~even] @ component.on_bins(values, self.bins)[0])
        return found

    @cached_property
    def _beyond_ideal(self) -> Floats:
        """The coarse kernel, less that of ideal pulses for the trains that have an exact coherence."""
        trains = zip(self._flips.tolist(), self.filters.total * self._even, strict=True)
        ideal = DecayResponse([DecayPoint(flips, total, 1.0) for flips, total in trains], self.bins)
        return self._coarse[1] - ideal._coarse[1]

    def box_overlaps(self, low: Floats, high: Floats, channel: Channel = DEPHASING) -> Floats:
        """χ of spectra that are 1 between each `low` and `high`, shape (points, boxes)."""
        if channel != DEPHASING:
            return self.bins.integrate(self.kernel_of(channel), low, high)
        return self.bins.between(self._running, low, high)

    @cached_property
    def _running(self) -> Floats:
        return running_sums(self.kernel)

    def line_overlap(self, shape: Shape, values: Floats) -> Floats:
        """The derivatives of one line's χ by its parameters, shape (points, 3). The last is χ itself."""
        overlap, shift = (
            self._unsplit_overlap(shape, values),
            np.eye(len(values))[0] * self.amplitude_error * values[0],
        )
        matched = self._about_y & (np.abs(np.log((abs(values[0]) + 1e-300) / self._fundamentals)) < _MATCHED)
        if (matched & (abs(shift[0]) * self.filters.total > _SPLIT_SHOWS)).any():
            lower, upper = (self._unsplit_overlap(shape, values + side * shift) for side in (-1, 1))
            overlap[matched] = np.where(self._locked[:, None], lower, (lower + upper) / 2)[matched]
        return overlap

    def _unsplit_overlap(self, shape: Shape, values: Floats) -> Floats:
        center, fwhm, weight = values[0], np.exp(values[1]), np.exp(values[2])
        sigma = fwhm / FWHM_PER_SIGMA
        narrow = shape != "lorentzian" and fwhm < _NARROW_BINS * self.bins.width_at(center)
        on_nodes = (sigma * self.filters.total < _MOST_PHASE) & narrow
        overlap = np.zeros((len(on_nodes), 3))
        if not on_nodes.all():
            on_bins = SpectralLine(shape).on_bins(values, self.bins)[1]
            held = np.flatnonzero(on_bins[:, 2] > 1e-9 * on_bins[:, 2].max())
            span = slice(held[0], held[-1] + 1) if held.size else slice(0)
            overlap = self.kernel[:, span] @ on_bins[span]
        if on_nodes.any():
            moments = self.filters.power(center + sigma * _NODES) @ _MOMENTS
            overlap[on_nodes] = (2 / np.pi * weight * moments / [sigma, 1, 1])[on_nodes]
        return overlap

    def line_factor(self, shape: Shape, overlap: Floats) -> Floats:
        """f(χ), for overlaps of shape (points, k)."""
        factor = line_factor(shape, overlap)
        # A tone drives a locked spin round at one rate whatever its phase, which gives the cosine too.
        if shape == "tone":
            factor[self._locked] = line_factor("spin", overlap[self._locked])
        return factor


def line_factor(shape: Shape, overlap: Floats) -> Floats:
    """f(χ) under π pulses."""
    if shape not in COHERENT:
        return np.exp(-overlap)
    angle = np.sqrt(2 * np.maximum(overlap, 0))
    return j0(np.sqrt(2) * angle) if shape == "tone" else np.cos(angle)
