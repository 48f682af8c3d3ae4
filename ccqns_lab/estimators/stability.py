"""The Allan deviation and the spectrum of a quantity over time. Nothing is filled into a gap."""

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.series import Stability
from ccqns_lab.likelihoods.demodulation import Series
from ccqns_lab.likelihoods.periodogram import on_even_grid, periodograms

# A window counts if it has this share of its values.
_LEAST_FILLED = 0.5


def allan_deviation(times: Floats, values: Floats, stderr: Floats) -> Stability:
    """The overlapping one, at octaves of the period.

    A window with gaps averages less shot noise away, and that excess is taken out.
    """
    period, places = on_even_grid(times)
    cells, counts = np.unique(places, return_counts=True)
    sums, noise, rows = np.append(0, np.cumsum(values - values.mean())), np.mean(stderr**2), []
    for size in 2 ** np.arange(int(np.log2(max(places[-1] + 1, 2) / 3)) + 1):
        starts, full = cells[cells + 2 * size <= places[-1] + 1], size * counts.mean()
        edges = places.searchsorted(starts + size * np.arange(3)[:, None])
        edges = edges[:, (np.diff(edges, axis=0) >= _LEAST_FILLED * full).all(axis=0)]
        if edges.shape[1] < 2:
            continue
        filled = np.diff(edges, axis=0)
        variance = np.mean(np.diff(np.diff(sums[edges], axis=0) / filled, axis=0) ** 2) / 2
        variance = max(variance - noise * (np.mean(1 / filled) - 1 / full), variance / 2)
        # Overlapping pairs are worth about as many as would fit side by side.
        freedom = max(edges.shape[1] / max(size, 1.5), 1)
        rows.append((size * period, variance**0.5, (variance / (2 * freedom)) ** 0.5, (noise / full) ** 0.5))
    return Stability(*np.reshape(rows, (-1, 4)).T)


def power_spectrum(times: Floats, values: Floats, stderr: Floats) -> Stability:
    """Two-sided, in the values' unit squared over Hz."""
    noise, rows = np.mean(stderr**2), []
    for own in periodograms(Series(times, values)):
        for omega, density in zip(own.omega, own.density, strict=True):
            rows.append(
                (omega / (2 * np.pi), density, density / own.shape**0.5, noise * own.white * own.period)
            )
    return Stability(*np.reshape(sorted(rows), (-1, 4)).T)
