"""From a record to series of B against time. Single shots give B with a white error and a known gain."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.timed import FrequencyRecord, Record

FEWEST_VALUES, FEWEST_SHOTS = 16, 512

# Where the rate changes by this factor for longer than so many samples, a new series begins.
_OTHER_RATE, _LASTING = 3.0, 129
# From this |mean of e^{2iθ}| on, the phases θ lie along one axis.
_ONE_QUADRATURE = 0.6
_SIGNIFICANT = 6.0
_OFFSET_STD, _ROUNDS = 0.05, 2
# Shots on one axis cannot show their fringe's amplitude. These suit a wait near T2*/2 and a fair readout.
_USUAL_AMPLITUDE, _AMPLITUDE_DOUBT, _LEAST_SLOPE = 0.75, 0.2, 0.4


class Series(NamedTuple):
    """B in rad/s at rising times.

    Attributes:
        wait: Over which a shot averages B. It is 0 for a record of the frequency.
        gain_std: The relative error of the values' scale.
    """

    times: Floats
    values: Floats
    wait: float = 0.0
    gain_std: float = 0.0


def series_of(record: Record, doubts: list[str]) -> Iterator[Series]:
    """One for each wait and each rate. What had to be left out or assumed is added to `doubts`."""
    order = np.argsort(record.times, kind="stable")
    if isinstance(record, FrequencyRecord):
        for part in _by_rate(record.times, order):
            if len(part) >= FEWEST_VALUES:
                yield Series(record.times[part], -record.frequencies[part] / 2)
        return
    waits, left_out = record.waits[order].astype(np.float32), 0
    for wait, count in zip(*np.unique(waits, return_counts=True), strict=True):
        for part in (
            _by_rate(record.times, order[waits == wait]) if count >= FEWEST_SHOTS else [order[:count]]
        ):
            shots = record.times[part], 1 - 2 * record.outcomes[part], record.phases[part]
            if len(part) >= FEWEST_SHOTS and (found := _phase(*shots, doubts)):
                yield Series(shots[0], found[0] / (2 * float(wait)), float(wait), found[1])
            else:
                left_out += len(part)
    if left_out:
        doubts.append(
            f"{left_out:,} of {len(record):,} timed shots are left out. They show no fringe, or fewer than "
            f"{FEWEST_SHOTS} share their wait and rate."
        )


def _by_rate(times: Floats, order: np.ndarray) -> list[np.ndarray]:
    intervals = np.diff(times[order])
    if not intervals.size:
        return [order]
    if (repeats := np.mean(intervals == 0)) > 0.25:
        raise InputError(
            f"A record's times must differ, but {repeats:.0%} repeat. Write them with more digits."
        )
    rates = np.log(median_filter(intervals, _LASTING, mode="reflect").clip(intervals[intervals > 0].min()))
    cuts = [0]
    while (other := np.abs(rates[cuts[-1] :] - rates[cuts[-1]]) > np.log(_OTHER_RATE)).any():
        cuts.append(cuts[-1] + int(other.argmax()))
    return np.split(order, cuts[1:])


def _phase(times: Floats, signs: Floats, phases: Floats, doubts: list[str]) -> tuple[Floats, float] | None:
    """Each shot's estimate of 2∫B dt, and the error of its gain.

    The neighbours give the slow phase. The shot itself adds one Newton step, so a fast change passes in full.
    """
    turned, period = np.exp(1j * phases), float(np.median(np.diff(times)))
    if abs(axis := np.mean(turned**2)) > _ONE_QUADRATURE:
        doubts.append(
            "The timed shots read one quadrature, which cannot show their contrast. It is taken as "
            f"{_USUAL_AMPLITUDE} ± {_AMPLITUDE_DOUBT * _USUAL_AMPLITUDE:.2f}. Alternate phase_pi by 0.5 "
            "to measure it."
        )
        return _along_one_axis(
            times, signs * np.sign((turned / np.sqrt(axis)).real), period
        ), _AMPLITUDE_DOUBT
    reaches = period * (0.5 + 2 ** np.arange(4, np.log2(len(times)) + 1))
    # Opposite phases give the offset at once. With two phases it shows only as the phase wanders.
    offset = float(signs.mean()) if abs(turned.mean()) < 0.1 else 0.0
    for _ in range(_ROUNDS):
        trials = (np.angle(_neighbours(times, (signs - offset) * turned, reach)) for reach in reaches)
        slow = max(trials, key=lambda trial: float((signs - offset) @ np.cos(trial - phases)))
        columns = np.column_stack([np.cos(slow - phases), np.ones(len(signs))])
        covariance = np.linalg.inv(columns.T @ columns + np.diag([1, _OFFSET_STD**-2]))
        amplitude, offset = covariance @ columns.T @ signs
    if amplitude < _SIGNIFICANT * np.sqrt(covariance[0, 0]):
        return None
    step = -2 * (signs - offset - amplitude * columns[:, 0]) * np.sin(slow - phases) / amplitude
    mean, unwrapped = np.mean(np.exp(1j * slow)), np.unwrap(slow)
    # A phase that keeps near its mean has made no full turn, whatever a noisy stretch suggests.
    if abs(mean) > 0.5 and np.ptp(unwrapped) > 3 * np.pi:
        unwrapped = np.angle(np.exp(1j * slow) / mean)
    return unwrapped + step, float(np.sqrt(covariance[0, 0]) / amplitude)


def _along_one_axis(times: Floats, signs: Floats, period: float) -> Floats:
    slow = (_neighbours(times, signs, 128.5 * period).real / _USUAL_AMPLITUDE).clip(-1, 1)
    slow *= np.sqrt(1 - _LEAST_SLOPE**2) / np.maximum(np.abs(slow), np.sqrt(1 - _LEAST_SLOPE**2))
    return np.arcsin(slow) + (signs / _USUAL_AMPLITUDE - slow) / np.sqrt(1 - slow**2)


def _neighbours(times: Floats, values: np.ndarray, reach: float) -> np.ndarray:
    """The mean of the other values within this time."""
    first, last, running = (
        *times.searchsorted([times - reach, times + reach]),
        np.append(0, np.cumsum(values)),
    )
    return (running[last] - running[first] - values) / np.maximum(last - first - 1, 1)
