"""What the searches minimise: the expected infidelity of a drive in constant steps, with its gradient.

It only proposes sequences. The forward model, which has no derivatives by the pulses, then judges them.

    r = r₀ + (1 − 2r₀)·x/(1 + 2x),    x = T/3T1 + Nε/2 + ⅔ Σ_channels ∫∫ C(t − t′) y(t)·y(t′)

r₀ is exact, and averaged over static detunings and amplitude errors. C is what is left of the noise.
The drive turns by Nπ in all, and loses ε for each π.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import sici

from ccqns_lab.control.channels import DEPHASING, CrossChannel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.design.tailoring.kernels import fluctuating, static
from ccqns_lab.results.posterior import Posterior

IDENTITY = np.array([0.0, 0.0, 0.0, 1.0])

_FEWEST_DETUNINGS, _MOST_DETUNINGS = 4, 12


class Gradient(NamedTuple):
    """The infidelity, and its derivatives by the steps' edges (n + 1,) and by their areas (n, 2)."""

    value: float
    by_edges: Floats
    by_areas: Floats


class Objective:
    """Under the posterior's mean spectra, for sequences of up to this duration.

    Args:
        amplitude_error: To be stood in either direction, besides the fitted one.
        lags: The points at which the noise's correlation is tabulated.
    """

    def __init__(self, posterior: Posterior, duration: float, amplitude_error: float, lags: int) -> None:
        noise, self._duration = posterior.model.noise, duration
        self._relaxation = posterior.static("relaxation").mean()
        self._loss = sum(draws[:, 0].mean() for draws in posterior.pulse_losses.values()) / (2 * math.pi)
        spectra = {channel: posterior.mean_spectrum(channel) for channel in noise.channels}
        # Noise that two axes share lies along their sum. The imaginary part is left to the forward model.
        for cross in (term for term in noise.terms if isinstance(term, CrossChannel) and not term.imaginary):
            spectra[cross.summed] = shared = posterior.mean_spectrum(cross)
            spectra[cross.first], spectra[cross.second] = (
                spectra[cross.first] - shared,
                spectra[cross.second] - shared,
            )
        self._channels = tuple(spectra)
        # Even steps in √τ resolve both a pulse and a line.
        roots = np.linspace(0, 1, lags)
        times = duration * roots**2
        tables = _twice_integrated(posterior.bins.edges, np.array(list(spectra.values())), times)
        variance = posterior.static("static_variance").mean()
        if DEPHASING in self._channels:
            # The variance of B's mean over the sequence joins the static part.
            own = tables[self._channels.index(DEPHASING)]
            variance += 2 * max(own[-1], 0) / duration**2
            own -= max(own[-1], 0) * roots**4
        self._tables = np.ascontiguousarray(CubicSpline(np.arange(lags), tables.T).c.transpose(2, 1, 0))
        # Both signs of the fitted errors count, as a design must not lean on them to reach its target.
        std = math.sqrt(4 * variance + np.mean(posterior.static("detuning") ** 2))
        error = math.sqrt(amplitude_error**2 + np.mean(posterior.static("amplitude_error") ** 2))
        count = int(np.clip(_FEWEST_DETUNINGS + 2 * (std * duration // 1), 0, _MOST_DETUNINGS))
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        gains = [1 - error, 1 + error] if error else [1.0]
        self.members = np.array(
            [
                (std * node, gain, weight / weights.sum() / len(gains))
                for node, weight in zip(nodes, weights, strict=True)
                for gain in gains
            ]
        )
        """Rows of a detuning, a gain of the drive and a weight."""

    def __call__(
        self, edges: Floats, areas: Floats, target: Floats = IDENTITY, members: Floats | None = None
    ) -> Gradient:
        """For steps with these areas about x and y, and the quaternion (x, y, z, w) that they should make."""
        lengths = edges[1:] - edges[:-1]
        held, by_turns = static(areas, lengths, self.members if members is None else members, target)
        axes = np.zeros((len(self._channels), len(areas), 3))
        for own, channel in zip(axes, self._channels, strict=True):
            if channel.axis is None:
                own[:, :2] = areas / (2 * lengths[:, None] + 1e-300)
            else:
                own[:] = channel.axis
        overlap, by_edges, by_areas, by_axes = fluctuating(areas, edges / self._duration, axes, self._tables)
        for own, channel in zip(by_axes, self._channels, strict=True):
            if channel.axis is None:
                by_areas += own[:, :2] / (2 * lengths[:, None] + 1e-300)
        angles = np.hypot(areas[:, 0], areas[:, 1])
        x = 2 / 3 * max(overlap, 0) + self._relaxation * edges[-1] / 3 + self._loss * angles.sum()
        room, left = max(1 - 2 * held, 0), 1 / (1 + 2 * x)
        slope = 2 / 3 * room * left**2 * (overlap > 0)
        by_edges *= slope / self._duration
        by_edges[1:] += left * by_turns[:, 2]
        by_edges[:-1] -= left * by_turns[:, 2]
        by_areas = slope * by_areas + room * left**2 * self._loss * areas / (angles[:, None] + 1e-300)
        return Gradient(held + room * x * left + 1e-14, by_edges, left * by_turns[:, :2] + by_areas)


def _twice_integrated(edges: Floats, spectra: Floats, times: Floats) -> Floats:
    """Γ(τ) = (1/π)∫₀^∞ S(ω)(1 − cos ωτ)/ω² dω, for spectra that are constant on bins. Γ″ = C."""
    phases = np.outer(edges[1:-1], times)
    below = times * (sici(phases)[0] - 2 * np.sin(phases / 2) ** 2 / (phases + 1e-300))
    return -np.diff(spectra) @ below / np.pi + spectra[:, -1:] * times / 2
