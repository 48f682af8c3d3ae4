"""Welch's estimate of the spectral matrix of two records, in octaves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.timed import Record
from ccqns_lab.likelihoods.demodulation import FEWEST_VALUES, Series, series_of
from ccqns_lab.likelihoods.periodogram import BIN_CORRELATION, DECIMATION, LOWEST_BIN, on_even_grid, rates

_FEWEST_INDEPENDENT = 2.0


class Octaves(NamedTuple):
    """Arrays over bands of frequency. Spectra are S₀₀, S₁₁, Re S₀₁ and Im S₀₁ in 1/s, shape (4, bands).

    Attributes:
        omega: The geometric mean of each band's frequencies, in rad/s.
        raw: With the noise of the shots.
        repeats: The independent values behind each band's mean.
        floor: What single shots add to every band, and its variance. Both are 0 for records of frequencies.
        gain_std: The relative error of the scale.
    """

    omega: Floats
    raw: Floats
    repeats: Floats
    floor: Floats
    floor_variance: Floats
    gain_std: Floats

    @property
    def values(self) -> Floats:
        return self.raw - self.floor

    @property
    def stderr(self) -> Floats:
        variance = _variances(self.raw, self.repeats) + self.floor_variance
        return np.sqrt(variance + (self.gain_std * self.values) ** 2)


def octaves(records: Sequence[Record], doubts: list[str]) -> Octaves | None:
    """From the records of qubit 0 and of qubit 1, wherever they were taken at the same times."""
    series = [list(series_of(record, doubts)) for record in records]
    found = [each for pair in product(*series) if (each := _of_series(*pair))]
    if not found:
        return None
    joined = Octaves(*(np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)))
    return Octaves(*(each[..., np.argsort(joined.omega, kind="stable")] for each in joined))


def _of_series(first: Series, second: Series) -> Octaves | None:
    period = float(np.median(np.diff(first.times)))
    partners = second.times.searchsorted(first.times - period * 0.499).clip(max=len(second.times) - 1)
    lags = second.times[partners] - first.times
    if np.count_nonzero(kept := np.abs(lags) < period * 0.501) < FEWEST_VALUES:
        return None
    values = np.stack([first.values[kept], second.values[partners[kept]]])
    period, places = on_even_grid(first.times[kept])
    of_shots = bool(first.wait and second.wait)
    bands = list(_bands(values, places, period, max(first.cell, second.cell) if of_shots else 1))
    if len(bands) <= of_shots or not np.ptp(values, axis=1).all():
        return None
    omega, raw, count, white = (np.array(each).T for each in zip(*bands, strict=True))
    cross = (raw[2] + 1j * raw[3]) * np.exp(1j * omega * lags[kept].mean())
    raw[2:] = cross.real, cross.imag
    # Shot noise is white. So is all that ties two shots of one moment: ZZ, fast shared noise and joint flips.
    share = np.array([[1.0], [1.0], [1.0], [0.0]]) * white / white[0] * of_shots
    floor, variance = share * raw[:, :1], share**2 * _variances(raw, count)[:, :1]
    gain = np.full(len(omega), 2 * max(first.gain_std, second.gain_std))
    return Octaves(*(each[..., int(of_shots) :] for each in (omega, raw, count, floor, variance, gain)))


def _bands(
    values: Floats, places: np.ndarray, period: float, size: int
) -> Iterator[tuple[float, Floats, float, float]]:
    """From the highest down: each band's frequency, spectra, independent values, and gain for white noise."""
    ceiling = np.inf
    for rate in rates(values, places, size):
        (one, other), length, cell = rate.transforms, rate.tapers.shape[1], rate.size * period
        cross, omega = one * other.conj(), 2 * np.pi * fft.rfftfreq(length, cell)
        spectra = np.stack([np.abs(one) ** 2, np.abs(other) ** 2, cross.real, cross.imag]).mean(axis=1) * cell
        high = int(min(round(min(ceiling / omega[1], length)), length // 2))
        # Each rate leaves its lowest bins to the next, unless there is none.
        lowest = LOWEST_BIN if rate.cells >= DECIMATION * FEWEST_VALUES else 2
        while (low := high // 2) >= lowest:
            if (count := rate.repeats * max((high - low + 1) / BIN_CORRELATION, 1)) >= _FEWEST_INDEPENDENT:
                middle = float(np.exp(np.log(omega[low:high]).mean()))
                # A cell's mean passes less of the spectrum than of white noise, which folds back.
                passed = (np.sinc(middle * cell / 2 / np.pi) / np.sinc(middle * period / 2 / np.pi)) ** 2
                yield middle, spectra[:, low:high].mean(axis=1) / passed, count, rate.white / size / passed
            high, ceiling = low, omega[low]


def _variances(raw: Floats, count: Floats) -> Floats:
    """Of the entries of a complex Wishart matrix."""
    both, skew = raw[0] * raw[1], raw[2] ** 2 - raw[3] ** 2
    return np.stack([raw[0] ** 2, raw[1] ** 2, (both + skew) / 2, (both - skew) / 2]) / count
