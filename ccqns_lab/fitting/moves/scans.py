"""Scans in the linear model: where a new line, or noise that two qubits share, would improve a fit most."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ccqns_lab.control.channels import Channel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.fitting.fit import Fit, Hypothesis
from ccqns_lab.fitting.moves.alternatives import LOG_STDS, expected_line, with_line
from ccqns_lab.fitting.settings import SEARCH
from ccqns_lab.likelihoods.base import Likelihood
from ccqns_lab.spectra.pair import BOTH, MATRIX, SharedBackground, correlated, matrix_on_bins

# ωd at the top of the band, and how many of the scan's peaks are fitted if they reach this share of the best.
_DELAY_PHASES, _DELAYS_TRIED, _NEAR_BEST = np.linspace(-60, 60, 401), 2, 0.8


def line_candidates(fit: Fit) -> Iterator[tuple[float, Hypothesis]]:
    """The best places for a box of extra noise, each with the most that it may gain."""
    bands = {band.bins: band for band in map(fit.likelihood.at, (np.inf, 0.0))}.values()
    for band, channel in product(bands, fit.noise.channels):
        inside = int(band.bins.edges.searchsorted(band.bins.top))
        spans = [(low, low + size) for size in SEARCH.box_bins for low in range(0, inside - size, size // 2)]
        low, high = band.bins.edges[np.transpose(spans)]
        scores, lines = _scored(fit, band, channel, low, high)
        for _ in range(SEARCH.places_tried):
            best = int(np.argmax(scores))
            yield float(scores[best]), with_line(fit, "gaussian", lines[best], channel)
            margin = 2 * fit.likelihood.at(lines[best, 0]).typical_resolution
            scores[(high > low[best] - margin) & (low < high[best] + margin)] = -np.inf


def _scored(fit: Fit, band: Likelihood, channel: Channel, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Each box's score, and the values of the line that it stands for."""
    usual = expected_line(fit, band, (low + high) / 2, channel=channel)
    # Each box counts in units of the weight that the prior expects.
    unit = (np.exp(usual[:, 2]) / (high - low))[:, None, None]
    columns = np.column_stack([fit.laplace.jacobian, fit.linear.residual])
    squares, products = fit.linear.box_moments(MATRIX if channel == BOTH else [channel], low, high, columns)
    information, gradient, adjustment = adjusted(fit, squares * unit**2, products * unit)
    weights = np.linalg.solve(information + 1e-6 * np.eye(gradient.shape[1]), gradient[..., None])[..., 0]
    if channel == BOTH:
        # The matrix of the four weights is made positive semidefinite.
        cross = np.hypot(*weights[:, 2:].T)[:, None]
        weights[:, :2] = np.maximum(weights[:, :2], 0.3 * cross + 1e-6)
        weight = np.sqrt(weights[:, :1] * weights[:, 1:2])
        weights[:, 2:] /= np.maximum(cross / weight, 1)
        sharing = np.hstack([np.log(weights[:, :1] / weight), weights[:, 2:] / weight])
    else:
        # The background cannot give way by more than itself, whatever the linear model says.
        given = adjustment[..., fit.noise.background_slice(fit.noise.channels.index(channel))].max(axis=-1)
        weight = weights = np.clip(weights, 1e-30, 1 / np.maximum(given, 1e-300))
        sharing = weights[:, :0]
    lines = np.column_stack([usual[:, 0], np.log(0.8 * (high - low)), usual[:, 2:] + np.log(weight), sharing])
    gains = (weights * (gradient - (information @ weights[..., None])[..., 0] / 2)).sum(axis=1)
    surprise = (((lines[:, :3] - usual)[:, 1:] / LOG_STDS) ** 2).sum(axis=1) / 2
    return gains - surprise - SEARCH.least_occam_cost * lines.shape[1], lines


def adjusted(fit: Fit, squares: Floats, products: Floats) -> tuple[Floats, Floats, Floats]:
    """For m groups of k further columns, once the fit's own parameters have adjusted to them.

    From the columns' products with each other (m, k, k), and with the fit's Jacobian and residual, this gives
    their information (m, k, k), their gradient (m, k), and how far each parameter gives way (m, k, p).
    """
    scale = fit.laplace.variance_scale
    shared, gradient = products[..., :-1] / scale, products[..., -1] / scale
    adjustment = np.linalg.solve(fit.laplace.hessian, shared.reshape(-1, shared.shape[-1]).T).T.reshape(
        shared.shape
    )
    information = squares / scale - shared @ adjustment.swapaxes(1, 2)
    # Rounding can leave a column that the parameters absorb whole with a negative information.
    return information + 1e-12 * squares / scale, gradient, np.asarray(adjustment, dtype=float)


def shared_backgrounds(apart: Fit) -> Iterator[tuple[float, Hypothesis]]:
    """From a fit of independent qubits, the likeliest delays. The phase ωd wraps around, so it is scanned."""
    noise, bins, (shared,) = apart.noise, apart.likelihood.bins, apart.noise.all(SharedBackground)
    spectra, delays = matrix_on_bins(noise, bins)[0], _DELAY_PHASES / bins.top
    delays = delays[np.abs(delays) < np.pi / bins.resolution]

    def shapes(omega: Floats) -> Floats:
        """A real coherence that changes slowly over the band, each term in units of its prior."""
        return np.cos(np.pi * np.outer(np.minimum(omega / bins.top, 1), np.arange(3))) * [0.7, 0.3, 0.2]

    turned = np.sqrt(spectra[0] * spectra[1])[:, None] * np.exp(1j * np.outer(bins.centres, delays))
    cross = (turned[..., None] * shapes(bins.centres)[:, None]).reshape(len(turned), -1)
    real, imaginary = (apart.linear.along_boxes(part, bins.edges[:-1], bins.edges[1:]) for part in MATRIX[2:])
    columns = (real @ cross.real + imaginary @ cross.imag).T.reshape(len(delays), 3, -1)
    products = np.vstack(columns) @ np.column_stack([apart.laplace.jacobian, apart.linear.residual])
    information, gradient, _ = adjusted(
        apart, columns @ columns.swapaxes(1, 2), products.reshape(len(delays), 3, -1)
    )
    sizes = np.linalg.solve(information + np.eye(3), gradient[..., None])[..., 0]
    scores = (sizes * gradient).sum(axis=1) / 2 - np.log1p(np.abs(delays) * bins.top)
    padded, least = np.pad(scores, 1, constant_values=-np.inf), min(_NEAR_BEST * scores.max(), scores.max())
    peaks = np.flatnonzero((scores >= padded[:-2]) & (scores >= padded[2:]) & (scores >= least))
    for index in sorted(peaks.tolist(), key=lambda index: -scores[index])[:_DELAYS_TRIED]:
        nodes = (shapes(shared.spline.omega) @ sizes[index]).clip(-0.9, 0.9)
        values = np.concatenate([[delays[index]], nodes, 0 * nodes])
        yield delays[index], apart.with_noise(correlated(noise).with_values(noise.parts[shared], values))
