"""From a record to series of B against time. Single shots give B with a white error and a known gain."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.timed import FrequencyRecord, Record
from ccqns_lab.likelihoods.screening import (
    failed_readings,
    lasting_jumps,
    long_runs,
    lost_stretches,
    step_noise,
)

FEWEST_VALUES, FEWEST_SHOTS = 16, 512

# Where the rate changes by this factor for longer than so many samples, a new series begins.
_OTHER_RATE, _LASTING = 3.0, 129
# From this |mean of e^{2iθ}| on, the phases θ lie along one axis.
_ONE_QUADRATURE = 0.6
_SIGNIFICANT = 6.0
_OFFSET_STD, _ROUNDS = 0.05, 2
# Shots on one axis cannot show their fringe's amplitude. These suit a wait near T2*/2 and a fair readout.
_USUAL_AMPLITUDE, _AMPLITUDE_DOUBT, _LEAST_SLOPE = 0.75, 0.2, 0.4
# A shot's neighbours give its phase only if so many shots in a row read both quadratures.
_MIXED_WITHIN, _UNMIXED, _EVEN = 8, 0.45, 0.1
# Phases that step more slowly give one value a cycle, if there are so many and the phase moves less in one.
_FEWEST_CYCLES, _LARGEST_TURN = 128, 0.8
# An offset of the readout that no opposite phase cancels changes such a value's gain by about this share.
_OFFSET_GAIN = 0.1
# Even a perfect fringe on the diagonal gives one outcome so often in a row only once in 10¹⁷ shots.
_STUCK_SHOTS = 256
_SCREENINGS = 5
# A jump of so many times the noise from one reading to the next outweighs all else in a spectrum.
_LARGE_JUMP = 100.0


class Series(NamedTuple):
    """B in rad/s at rising times.

    Attributes:
        wait: Over which a shot averages B. It is 0 for a record of the frequency.
        gain_std: The relative error of the values' scale.
        cell: So many values in a row read both quadratures evenly, and are averaged before a transform.
    """

    times: Floats
    values: Floats
    wait: float = 0.0
    gain_std: float = 0.0
    cell: int = 1


def series_of(record: Record, doubts: list[str]) -> Iterator[Series]:
    """One for each wait and each rate. What had to be left out or assumed is added to `doubts`."""
    order = np.argsort(record.times, kind="stable")
    if isinstance(record, FrequencyRecord):
        parts = [part for part in _by_rate(record.times, order) if len(part) >= FEWEST_VALUES]
        if 0 < (short := len(record) - sum(map(len, parts))) < len(record):
            doubts.append(f"{short:,} readings are left out, as fewer than {FEWEST_VALUES} share their rate.")
        for part in parts:
            series = _screened(record.times[part], record.frequencies[part], doubts)
            yield from [series] * (len(series.times) >= FEWEST_VALUES)
        return
    waits, left_out = record.waits[order].astype(np.float32), 0
    for wait, count in zip(*np.unique(waits, return_counts=True), strict=True):
        for part in (
            _by_rate(record.times, order[waits == wait]) if count >= FEWEST_SHOTS else [order[:count]]
        ):
            shots = record.times[part], 1 - 2 * record.outcomes[part], record.phases[part]
            if len(part) >= FEWEST_SHOTS and (found := _phase(*shots, doubts)):
                yield found._replace(values=found.values / (2 * float(wait)), wait=float(wait))
            else:
                left_out += len(part)
    if left_out:
        doubts.append(
            f"{left_out:,} of {len(record):,} timed shots are left out. They show no fringe, or fewer than "
            f"{FEWEST_SHOTS} share their wait and rate."
        )


def _screened(times: Floats, frequencies: Floats, doubts: list[str]) -> Series:
    if (failed := failed_readings(frequencies)).any():
        first = int(failed.argmax())
        doubts.append(
            f"{failed.sum():,} of {len(failed):,} readings of the frequency are outliers or stuck, and are "
            f"left out as failed. The first reads {frequencies[first] / (2 * np.pi):.10g} Hz, "
            f"{times[first] - times[0]:.6g} s into the record."
        )
    times, frequencies = times[~failed], frequencies[~failed]
    if len(times) >= FEWEST_VALUES and np.ptp(frequencies):
        jumps = lasting_jumps(frequencies)
        if (large := jumps[jumps > _LARGE_JUMP * step_noise(frequencies)]).size:
            doubts.append(
                f"The recorded frequency has lasting jumps of up to {large.max() / (2 * np.pi):.3g} Hz, "
                f"{len(large):,} in all, which outweigh its other noise. If the qubit was retuned there, or "
                "the tracking slipped, give each stretch as a record of its own."
            )
    return Series(times, -frequencies / 2)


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


class _Fringe(NamedTuple):
    """The slow phase at each shot as its neighbours give it, and the readout."""

    slow: Floats
    amplitude: float
    offset: float
    amplitude_std: float


def _phase(times: Floats, signs: Floats, phases: Floats, doubts: list[str]) -> Series | None:
    """Each shot's estimate of 2∫B dt.

    The neighbours give the slow phase. The shot itself adds one Newton step, so a fast change passes in full.
    """
    turned, period = np.exp(1j * phases), float(np.median(np.diff(times)))
    if abs(axis := np.mean(turned**2)) > _ONE_QUADRATURE:
        doubts.append(
            "The timed shots read one quadrature, which cannot show their contrast. It is taken as "
            f"{_USUAL_AMPLITUDE} ± {_AMPLITUDE_DOUBT * _USUAL_AMPLITUDE:.2f}, and a stretch that has lost "
            "its fringe would pass for noise. Alternate phase_pi by 0.5 to measure it."
        )
        values = _along_one_axis(times, signs * np.sign((turned / np.sqrt(axis)).real), period)
        return Series(times, values, gain_std=_AMPLITUDE_DOUBT, cell=2)
    if _imbalance(turned, _MIXED_WITHIN) > _UNMIXED:
        return _by_cycles(times, signs, turned, doubts)
    kept = ~long_runs(signs, _STUCK_SHOTS)
    for screening in range(_SCREENINGS + 1):
        if kept.sum() < FEWEST_SHOTS:
            return None
        slow, amplitude, offset, amplitude_std = _fringe(times[kept], signs[kept], phases[kept], period)
        if amplitude < _SIGNIFICANT * amplitude_std:
            return None
        cosines = np.cos(slow - phases[kept])
        lost = lost_stretches((signs[kept] - offset) * cosines, amplitude)
        if not lost.any() or screening == _SCREENINGS:
            break
        kept[kept] = ~lost
    if not kept.all():
        doubts.append(_lost(times, kept))
    step = -2 * (signs[kept] - offset - amplitude * cosines) * np.sin(slow - phases[kept]) / amplitude
    mean, unwrapped = np.mean(np.exp(1j * slow)), np.unwrap(slow)
    # A phase that keeps near its mean has made no full turn, whatever a noisy stretch suggests.
    if abs(mean) > 0.5 and np.ptp(unwrapped) > 3 * np.pi:
        unwrapped = np.angle(np.exp(1j * slow) / mean)
    even = (size for size in range(2, 2 * _MIXED_WITHIN + 1) if _imbalance(turned, size) < _EVEN)
    return Series(times[kept], unwrapped + step, gain_std=amplitude_std / amplitude, cell=next(even, 2))


def _imbalance(turned: Complexes, size: int) -> float:
    """0 if so many shots in a row read both quadratures evenly, and 1 if they read just one."""
    return float(np.abs(_in_rows(turned**2, size).mean(axis=1)).mean())


def _fringe(times: Floats, signs: Floats, phases: Floats, period: float) -> _Fringe:
    turned, reaches = np.exp(1j * phases), period * (0.5 + 2 ** np.arange(4, np.log2(len(times)) + 1))
    # Opposite phases give the offset at once. With two phases it shows only as the phase wanders.
    offset = float(signs.mean()) if abs(turned.mean()) < 0.1 else 0.0
    for _ in range(_ROUNDS):
        trials = (np.angle(_neighbours(times, (signs - offset) * turned, reach)) for reach in reaches)
        slow = max(trials, key=lambda trial: float((signs - offset) @ np.cos(trial - phases)))
        columns = np.column_stack([np.cos(slow - phases), np.ones(len(signs))])
        covariance = np.linalg.inv(columns.T @ columns + np.diag([1, _OFFSET_STD**-2]))
        amplitude, offset = covariance @ columns.T @ signs
    return _Fringe(slow, float(amplitude), float(offset), float(np.sqrt(covariance[0, 0])))


def _lost(times: Floats, kept: np.ndarray) -> str:
    starts, ends = np.flatnonzero(np.diff(kept, prepend=True, append=True)).reshape(-1, 2).T
    longest = int((ends - starts).argmax())
    first, last = times[[starts[longest], ends[longest] - 1]] - times[0]
    return (
        f"{(~kept).sum():,} of {len(kept):,} timed shots lie in stretches with no fringe, and are left out. "
        f"The longest lasts from {first:.4g} s to {last:.4g} s. The readout failed there, or the qubit was "
        "far off."
    )


def _by_cycles(times: Floats, signs: Floats, turned: Complexes, doubts: list[str]) -> Series:
    """Phases that are held for many shots give the qubit's phase only once in each cycle through them."""
    starts = np.flatnonzero(np.abs(np.diff(turned, prepend=0)) > 1e-6)
    held, settings = int(np.median(np.diff(starts, append=len(signs)))), len(np.unique(turned.round(6)))
    cycles, series = _in_rows(turned, held * settings), None
    if len(cycles) >= _FEWEST_CYCLES and np.abs((cycles**2).mean(axis=1)).max() < _EVEN:
        fringes = (_in_rows(signs, held * settings) * cycles).mean(axis=1)
        kept = np.abs(fringes) > np.quantile(np.abs(fringes), 0.75) / 2
        phase, middles = np.unwrap(np.angle(fringes[kept])), _in_rows(times, held * settings).mean(axis=1)
        if kept.mean() > 0.5 and np.std(np.diff(phase)) < _LARGEST_TURN:
            series = Series(
                middles[kept], phase, gain_std=_OFFSET_GAIN * bool(abs(turned.mean()) > 0.1), cell=2
            )
    advice = "Step phase_pi by 0.5 from each shot to the next."
    if series is None:
        raise InputError(
            f"The phase of timed shots must reach both quadratures within {_MIXED_WITHIN} shots, or else go "
            f"through {_FEWEST_CYCLES} even cycles that are too short for the qubit to move. But it steps "
            f"every {held:,} shots through {settings:,} values, in {len(cycles):,} cycles. {advice}"
        )
    doubts.append(
        f"The phase of the timed shots takes {held * settings:,} shots for a cycle, so each cycle gives one "
        f"value, and faster noise is not seen. {(~kept).sum():,} cycles without a fringe are left out. "
        + advice
    )
    return series


def _in_rows(values: np.ndarray, length: int) -> np.ndarray:
    return values[: len(values) // length * length].reshape(-1, length)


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
