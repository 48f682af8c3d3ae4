"""Starting values for decays, from the data alone: a stretched exponential and its fringes for each sweep."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from scipy.optimize import least_squares

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.likelihoods.curves import Curves, is_scan

_POWERS = (1.0, 2.0, 3.0)
_MOST_FRINGES, _FEWEST_FOR_FRINGES = 3, 12
_OVERSAMPLING, _MOST_FREQUENCIES = 6, 3000
# A guess that leaves this many times the best one's sum of squares is no start worth fitting.
_HOPELESS = 4.0
_SLIGHT_OFFSET = 0.05
# The share of a sweep's variance that a plain decay must explain for the sweep to be taken for one.
_DECAY_LIKE = 0.7


@dataclass(frozen=True, eq=False)
class CurveGuess:
    """offset + contrast·exp(−(t/time)^power)·Re Σ amplitude·e^{i·frequency·t} for one sweep.

    Attributes:
        frequencies: In rad/s, or none if there are no fringes. 0 is a part that does not oscillate.
        amplitudes: Their magnitudes add up to 1.
        scans: Whether the sweep is a plateau with dips, whose decay from time 0 was not seen.
    """

    contrast: float
    offset: float
    time: float
    power: float
    residual: Floats
    frequencies: Floats = field(default_factory=lambda: np.zeros(0))
    amplitudes: Complexes = field(default_factory=lambda: np.zeros(0, dtype=complex))
    scans: bool = False

    @property
    def squares(self) -> float:
        return float(self.residual @ self.residual)

    def left(self, last_time: float) -> float:
        """The share of the decay that is still to come."""
        return 1.0 if self.scans else float(_envelope(np.array(last_time), self.time, 1.0))

    def doubt(self, first_time: float) -> float:
        """How far the level at time 0 may be off: by the scatter, and by all that is extrapolated."""
        lost = 1 if self.scans else 1 - _envelope(np.array(first_time), self.time, 1.0)
        return float(np.hypot(self.contrast * lost, np.sqrt(self.squares / len(self.residual))))

    @property
    def penalised(self) -> float:
        """The Bayesian information criterion. A frequency, searched for among many, counts twice."""
        count, parameters = len(self.residual), len(self.frequencies) + 3 * np.count_nonzero(self.frequencies)
        return float(count * np.log(self.squares + 1e-300) + max(parameters - 1, 0) * np.log(count))


def curve_guesses(curves: Curves) -> Iterator[list[tuple[bool, list[CurveGuess]]]]:
    """Groups of starts. Each has a guess for every sweep, and says whether their offsets are free."""
    data = [(curves.total[sweep.rows], curves.value[sweep.rows]) for sweep in curves.sweeps]
    # Of the two ways to guess at a sweep, one keeps its offset at 0 where its reading allows that.
    free = [_decay(*each, offset=True) for each in data]
    anchored = [
        loose if sweep.reading == "signal" else _decay(*each, offset=False)
        for sweep, each, loose in zip(curves.sweeps, data, free, strict=True)
    ]
    fringes = [
        _fringes(*each, loose) if sweep.kind == "ramsey" else [None]
        for sweep, each, loose in zip(curves.sweeps, data, free, strict=True)
    ]

    def ranked(plain: Sequence[CurveGuess], rank: int) -> list[CurveGuess]:
        return [own[min(rank, len(own) - 1)] or each for each, own in zip(plain, fringes, strict=True)]

    group = []
    for rank in range(max(map(len, fringes))):
        tight, loose = ranked(anchored, rank), ranked(free, rank)
        raw = [each for each, sweep in zip(loose, curves.sweeps, strict=True) if sweep.reading != "signal"]
        offsets_show = any(
            abs(each.offset) > _SLIGHT_OFFSET * abs(each.contrast) for each in raw if not each.scans
        )
        hopeless = any(
            own.squares + len(own.residual) * (own.offset * (sweep.reading != "signal")) ** 2
            > _HOPELESS * other.squares
            for own, other, sweep in zip(tight, loose, curves.sweeps, strict=True)
        )
        group += [(False, tight)] * (not (hopeless and offsets_show)) + [(True, loose)] * offsets_show
    yield group
    best = ranked(free, 0)
    flat = [
        each.squares > (1 - _DECAY_LIKE) * len(y) * y.var() for each, (_, y) in zip(best, data, strict=True)
    ]
    for side in (1, -1) if any(flat) else ():
        pairs = zip(best, data, flat, strict=True)
        yield [(True, [_dips(*points, side) if is_flat else each for each, points, is_flat in pairs])]


def fringe_frequencies(times: Floats, values: Floats, most: int | None) -> Floats:
    """Those of the best guess. A search for a known number of fringes at `most` is several times faster."""
    plain = _decay(times, values, offset=True)
    best = _fringes(times, values, plain, most or _MOST_FRINGES, steady=most is None)[0]
    return (best or plain).frequencies


def _envelope(times: Floats, time: float, power: float) -> Floats:
    return np.exp(-((times / time) ** power))


def _time_range(times: Floats) -> tuple[float, float]:
    """Decay times that leave some of the signal in the first points, and show some decay in the last."""
    positive = times[times > 0] if times.any() else np.ones(1)
    return float(1.2 * positive.min()), float(3 * positive.max())


def _decay(times: Floats, values: Floats, *, offset: bool) -> CurveGuess:
    shortest, longest = _time_range(times)
    if is_scan(times):
        plateau = np.quantile(values, 0.8 if np.median(values) > 0 else 0.2)
        return (
            _dips(times, values, 1)
            if offset
            else CurveGuess(plateau, 0.0, 2 * longest, 1.0, values - plateau, scans=True)
        )
    shapes = list(product(np.geomspace(longest * (1 if offset else 10), shortest, 40), _POWERS))
    envelopes = np.array([_envelope(times, *shape) for shape in shapes])
    centred = envelopes - offset * envelopes.mean(axis=1, keepdims=True)
    # The ridge keeps a nearly constant envelope from being scaled up without end.
    contrasts = centred @ values / ((centred**2).sum(axis=1) + 1e-4 * len(times))
    residuals = values - offset * values.mean() - contrasts[:, None] * centred
    best = int((residuals**2).sum(axis=1).argmin())
    level = offset * np.mean(values - contrasts[best] * envelopes[best])
    return CurveGuess(float(contrasts[best]), float(level), *shapes[best], residuals[best])


def _dips(times: Floats, values: Floats, side: int) -> CurveGuess:
    """A plateau with dips that reach the offset. With `side` 1 they point where the values are skewed to."""
    plateau = np.median(values)
    extremes = sorted((values.min(), values.max()), key=lambda each: -abs(each - plateau))
    depth = side * (plateau - extremes[0])
    return CurveGuess(depth, plateau - depth, 2 * _time_range(times)[1], 1.0, values - plateau, scans=True)


def nyquist(times: Floats) -> float:
    """The highest frequency that these times can tell from its aliases, in rad/s."""
    return float(np.pi / np.quantile(np.diff(np.unique(times)), 0.25))


def _fringes(
    times: Floats, values: Floats, plain: CurveGuess, most: int = _MOST_FRINGES, *, steady: bool = True
) -> list[CurveGuess | None]:
    """The guesses worth fitting, the best first. None stands for the one without fringes."""
    if len(np.unique(times)) < _FEWEST_FOR_FRINGES:
        return [None]
    step = 2 * np.pi / np.ptp(times) / _OVERSAMPLING
    grid = np.linspace(2 * step, nyquist(times), int(np.clip(nyquist(times) / step, 8, _MOST_FREQUENCIES)))
    waves = np.exp(1j * np.outer(times, grid))
    plain = _polished(times, values, np.zeros(1), plain.time, plain.power) or plain
    found = [plain]
    for known in (np.zeros(0), np.zeros(1))[: 1 + steady]:
        last = plain
        while np.count_nonzero(known) < most:
            starts = [_next_fringe(times, values, known, grid, waves)]
            if known.any():
                # Two close frequencies first show as one, with an envelope that ends at their first node.
                strongest, split = int(np.argmax(np.abs(last.amplitudes) * (known > 0))), 1.2 / last.time
                doubled = np.append(np.delete(known, strongest), known[strongest] + np.array([-split, split]))
                starts.append((np.abs(doubled), 2 * last.time, last.power))
            trials = [each for start in starts if (each := _polished(times, values, *start))]
            best = min(trials, key=lambda trial: trial.squares, default=None)
            if best is None or (known.any() and best.penalised > last.penalised):
                break
            found.append(best)
            last, known = best, best.frequencies
    best = min(found, key=lambda each: each.penalised)
    # The envelope is only rough, so a simpler guess may yet do as well in the real fit.
    simpler = [each for each in found if len(each.frequencies) <= len(best.frequencies) or each is plain]
    worthwhile = [each for each in simpler if each.squares < _HOPELESS * best.squares or each is best]
    ranked = sorted(worthwhile, key=lambda each: each.penalised)
    return [None if each is plain else each for each in ranked[: 1 if best is plain else 3]]


def _columns(times: Floats, frequencies: Floats, time: float, power: float) -> Floats:
    """A constant, then the damped cosines, then the damped sines."""
    waves = _envelope(times, time, power)[:, None] * np.exp(-1j * np.outer(times, frequencies))
    return np.column_stack([np.ones(len(times)), waves.real, waves.imag])


def _next_fringe(
    times: Floats, values: Floats, known: Floats, grid: Floats, waves: Complexes
) -> tuple[Floats, float, float]:
    """The known frequencies with the one that helps them most, and the envelope under which it does."""
    trials = []
    for time, power in product(np.geomspace(np.ptp(times) / 20, 2 * times.max(), 7), _POWERS[:2]):
        columns, envelope = _columns(times, known, time, power), _envelope(times, time, power)
        span = np.linalg.qr(columns[:, columns.any(axis=0)])[0]
        residual = values - span @ (span.T @ values)
        along = (span.T * envelope) @ waves
        # For the wave w with the known columns projected out: Σ|w|², Σw² and Σw·residual.
        size = envelope @ envelope - (np.abs(along) ** 2).sum(axis=0)
        skew = envelope**2 @ waves**2 - (along**2).sum(axis=0)
        overlap = residual * envelope @ waves
        gains = 2 * (size * np.abs(overlap) ** 2 - (skew.conj() * overlap**2).real)
        gains /= size**2 - np.abs(skew) ** 2 + 1e-4 * (envelope @ envelope) ** 2 + 1e-300
        trials.append((residual @ residual - gains.max(), grid[gains.argmax()], time, power))
    _, frequency, time, power = min(trials)
    return np.append(known, frequency), time, power


def _polished(
    times: Floats, values: Floats, frequencies: Floats, time: float, power: float
) -> CurveGuess | None:
    """The guess nearest to this one, or None if its fringes do not show as such in the data."""
    span, moving, scale = times.max(), frequencies > 0, np.ptp(values) or 1.0

    def guess(shape: Floats) -> CurveGuess:
        found = frequencies.copy()
        found[moving] = shape[2:] / span
        columns = _columns(times, found, span * np.exp(shape[0]), shape[1])
        weights = np.linalg.lstsq(columns, values, rcond=None)[0]
        amplitudes = weights[1 : len(found) + 1] + 1j * weights[len(found) + 1 :]
        contrast = np.copysign(np.abs(amplitudes).sum() + 1e-300, amplitudes.real.sum())
        residual = values - columns @ weights
        return CurveGuess(
            contrast, weights[0], span * np.exp(shape[0]), shape[1], residual, found, amplitudes / contrast
        )

    shortest, longest = np.log(np.array(_time_range(times)) * [1, 3] / span)
    limits = [(shortest, longest), (0.7, 2.2), *[(0, nyquist(times) * span)] * int(moving.sum())]
    lower, upper = np.transpose(limits)
    start = np.clip([np.log(time / span), power, *frequencies[moving] * span], lower, upper)
    best = guess(
        least_squares(lambda x: guess(x).residual / scale, start, bounds=(lower, upper), max_nfev=25).x
    )
    if not moving.any():
        return replace(best, frequencies=np.zeros(0), amplitudes=np.zeros(0, dtype=complex))
    turns_enough = (best.frequencies[moving] * min(2.5 * best.time, span) > np.pi).all()
    in_phase = abs(best.amplitudes.sum()) > 0.5
    return best if turns_enough and in_phase and abs(best.contrast) < 3 * scale else None
