"""Whether a qubit's noise changed between two results, by more than their errors and ordinary drift."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.parallel import serial_algebra
from ccqns_lab.core.records import Estimate, Line, Spectrum
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.results.posterior import model_of
from ccqns_lab.results.result import Result
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.lines import COHERENT

SPECTRUM_DRIFT, T1_DRIFT, LINE_DRIFT = 0.025, 0.13, 0.1
"""The rms by which ratios move when nothing was done. Ten real transmons' T1 scatter by up to 13% between
repeats. The other two are choices, by which a change under 8%, or under a third for a line, never counts."""

_FALSE_ALARMS = 0.02
# Three bands a decade, and changes are also sought in up to three of them together.
_EDGES = 2 * np.pi * np.outer(10.0 ** np.arange(-5, 11), [1, 2, 5]).ravel()
_POINTS_PER_BAND, _MOST_JOINED = 12, 3
# A band counts if this share of it is measured or bounded.
_COVERED = 0.5
# A line wider than this share of its centre is part of the bands: another fit may hold it in its background.
_NARROW = 0.25
# A line of this many times the weakest that would show cannot have been missed.
_SURE_TO_SHOW = 2.0
# Two lines within this share of their frequency are one line that moved.
_SAME_LINE = 0.03
_FIGURES = ("t1_s", "t2_star_s", "t2_echo_s", "pulse_error")


@dataclass(frozen=True)
class Change:
    """A figure before and after, and their `ratio`. `changed` allows for drift, and the errors do not."""

    before: Estimate
    after: Estimate
    ratio: Estimate
    changed: bool = False


@dataclass(frozen=True, kw_only=True)
class BandChange(Change):
    """Of the geometric mean of Re S̃⁽⁺⁾ without narrow lines, from `low` to `high` in rad/s.

    Attributes:
        is_bound: Whether one of the results only bounds the spectrum here.
    """

    low: float
    high: float
    is_bound: bool = False


@dataclass(frozen=True)
class LineChange:
    """A line at `center` in rad/s. It is `unseen` if one result has it, and the other could miss it."""

    center: float
    state: Literal["gained", "lost", "stronger", "weaker", "same", "unseen"]
    ratio: Estimate | None = None


@dataclass(frozen=True)
class Comparison:
    """Ratios are the later result's figure over the earlier one's."""

    bands: tuple[BandChange, ...]
    lines: tuple[LineChange, ...]
    figures: Mapping[str, Change]
    warnings: tuple[str, ...]

    @property
    def changed(self) -> bool:
        lines = (line.state not in ("same", "unseen") for line in self.lines)
        return any((*lines, *(own.changed for own in (*self.bands, *self.figures.values()))))


class _Levels(NamedTuple):
    """log Re S̃⁽⁺⁾ on a grid, with its Jacobian, and its upper bound where that is all there is."""

    logs: Floats
    jacobian: Floats
    covariance: Floats
    measured: np.ndarray
    upper: Floats

    def mean(self, points: np.ndarray) -> Estimate:
        value, slopes = np.exp(self.logs[points].mean()), self.jacobian[points].mean(axis=0)
        stderr = value * np.sqrt(max(slopes @ self.covariance @ slopes, 0))
        if (bounded := points[~self.measured[points]]).size:
            # The bound is one-sided at 95%.
            stderr = max(stderr, np.mean(self.upper[bounded] - np.exp(self.logs[bounded])) / ndtri(0.95))
        return Estimate(float(value), float(stderr), "1/s")


@serial_algebra
def compare(before: Result, after: Result) -> Comparison:
    """Compare two results of one qubit, band by band and line by line. Their sequences may differ.

    A ratio r has changed if |ln r| > z·√(stderr² + drift²). z is about 3.3, so that 2% of unchanged pairs
    are called changed anywhere. The drift is 2.5% for the spectrum, 10% for a line, and 13% for T1.

    Args:
        before: The earlier result, as from `read_result`.
        after: The later one.

    Returns:
        The `bands` in rad/s and 1/s, the `lines`, the other `figures`, and whether anything `changed`.

    Examples:
        >>> from ccqns_lab import DecayPoint, analyze_decay
        >>> def result(rate):
        ...     times = np.linspace(2e-6, 100e-6, 20)
        ...     points = [DecayPoint(n, t, np.exp(-rate * t), 0.002) for t in times for n in (1, 8)]
        ...     return analyze_decay(points)
        >>> found = compare(result(4e4), result(2e4))
        >>> found.changed, round(found.bands[1].ratio.value, 1)
        (True, 0.5)
    """
    if before.qubits or after.qubits:
        raise InputError("Each result must be one qubit's, such as that in qubit0, but one is of a pair.")
    edges = np.exp(
        np.interp(
            np.arange(0, len(_EDGES) - 1 + 1e-9, 1 / _POINTS_PER_BAND), range(len(_EDGES)), np.log(_EDGES)
        )
    )
    first, second = (_levels(result, FrequencyBins(edges, edges[0], edges[-1])) for result in (before, after))
    known = [own.measured | np.isfinite(own.upper) for own in (first, second)]
    shared = known[0] & known[1] & (first.measured | second.measured)
    points = {
        index: own[shared[own]]
        for index, own in enumerate(np.arange(len(shared)).reshape(-1, _POINTS_PER_BAND))
        if shared[own].mean() >= _COVERED
    }
    keys = [key for key in _FIGURES if key in before.estimates and key in after.estimates]
    if not (points or keys or before.lines or after.lines):
        raise InputError("The two results must have measured some band or time in common, but have not.")
    sigmas = float(-ndtri(_FALSE_ALARMS / 2 / max(len(points) + len(keys) + len(before.lines), 8)))
    drifts = _drifts(before, after)
    return Comparison(
        tuple(_bands(first, second, points, edges, sigmas)),
        tuple(sorted(_lines(before, after, sigmas), key=lambda line: line.center)),
        {key: _change(before.estimates[key], after.estimates[key], drifts[key], sigmas) for key in keys},
        tuple(_doubts(before, after, has_bands=bool(points))),
    )


def _drifts(*results: Result) -> dict[str, float]:
    """For each figure. An echo feels the drift of T1 only by relaxation's share of its decay."""
    figures = [{key: own.value for key, own in result.estimates.items()} for result in results]
    of_t1 = max(T1_DRIFT, *(own.get("t1_spread", 0) for own in figures))
    share = max(
        own["t2_echo_s"] / (2 * own["t1_s"]) if {"t1_s", "t2_echo_s"} <= own.keys() else 1 for own in figures
    )
    return dict.fromkeys(_FIGURES, of_t1) | {"t2_echo_s": float(np.hypot(share * of_t1, 2 * SPECTRUM_DRIFT))}


def _power(result: Result) -> Spectrum:
    for spectrum in result.spectra:
        if (spectrum.quantity, spectrum.estimator) == ("re_s_plus", "continuous"):
            return spectrum
    raise InputError("Each result must have a fitted spectrum, but one has none. Let its run finish first.")


def _levels(result: Result, bins: FrequencyBins) -> _Levels:
    spectrum, model, omega = _power(result), model_of(result), bins.centres
    density, jacobian = _smooth(model, bins)
    measured = np.interp(omega, spectrum.omega, np.asarray(spectrum.resolved, float), right=0) > 0.5
    if result.bands:
        measured = np.any(
            [(own.low < omega) & (omega < own.high) & (own.kind == "measured") for own in result.bands], 0
        )
    else:
        # Below their resolution, trains tell only the variance of the noise.
        measured &= omega > max(model.bins.resolution / 2, spectrum.omega[0])
    upper = (
        np.nan * omega
        if spectrum.upper is None
        else np.interp(omega, spectrum.omega, spectrum.upper, np.nan, np.nan)
    )
    return _Levels(np.log(density), jacobian / density[:, None], model.covariance, measured, upper)


def _smooth(model: NoiseModel, bins: FrequencyBins) -> tuple[Floats, Floats]:
    noise = model.noise
    density, jacobian = np.full(len(bins.centres), 1e-300), np.zeros((len(bins.centres), len(noise.values)))
    narrow = [
        line
        for index, line in enumerate(noise.lines)
        if line.shape in COHERENT or noise.line(index)[1] < _NARROW * noise.line(index)[0]
    ]
    for part, place in noise.parts.items():
        if part.channel == DEPHASING and part not in narrow:
            added, jacobian[:, place] = part.on_bins(noise.values[place], bins)
            density += added
    return density, jacobian


def _change(before: Estimate, after: Estimate, drift: float, sigmas: float) -> Change:
    if not (before.is_clear and after.is_clear and before.value * after.value > 0):
        # Near 0 a logarithm has no meaning, so the difference is judged.
        allowed = np.linalg.norm([before.stderr, after.stderr, drift * max(before.value, after.value)])
        ratio = after.value / before.value if before.value > 0 else np.nan
        stderr = np.hypot(after.stderr, ratio * before.stderr) / before.value if before.value > 0 else np.inf
        is_changed = abs(after.value - before.value) > sigmas * allowed
        return Change(before, after, Estimate(float(ratio), float(stderr)), bool(is_changed))
    ratio, relative = (
        after.value / before.value,
        np.hypot(before.stderr / before.value, after.stderr / after.value),
    )
    is_changed = abs(np.log(ratio)) > sigmas * np.hypot(relative, drift)
    return Change(before, after, Estimate(ratio, float(ratio * relative)), bool(is_changed))


def _bands(
    first: _Levels, second: _Levels, points: Mapping[int, np.ndarray], edges: Floats, sigmas: float
) -> Iterator[BandChange]:
    def judged(indices: Sequence[int]) -> Change:
        joined = np.concatenate([points[index] for index in indices])
        return _change(first.mean(joined), second.mean(joined), SPECTRUM_DRIFT, sigmas)

    changes = {index: judged([index]) for index in points}
    for size in range(2, _MOST_JOINED + 1):
        for run in (range(start, start + size) for start in points):
            # Bands that are only changed together. One that stands out alone must not mark its neighbours.
            if all(index in points and not changes[index].changed for index in run) and judged(run).changed:
                changes |= {index: replace(changes[index], changed=True) for index in run}
    for index, change in changes.items():
        own = points[index]
        is_bound = not (first.measured[own] & second.measured[own]).any()
        yield BandChange(
            **vars(change), low=float(edges[own[0]]), high=float(edges[own[-1] + 1]), is_bound=is_bound
        )


def _lines(before: Result, after: Result, sigmas: float) -> Iterator[LineChange]:
    old, new = (
        [
            line
            for line in own.lines
            if line.shape in COHERENT or line.fwhm.value < _NARROW * line.center.value
        ]
        for own in (before, after)
    )
    for line in old:
        if not (same := [other for other in new if _are_one(line, other)]):
            yield LineChange(line.center.value, "lost" if _would_show(line, after) else "unseen")
            continue
        new.remove(other := min(same, key=lambda other: abs(other.center.value - line.center.value)))
        change = _change(line.weight, other.weight, LINE_DRIFT, sigmas)
        # A weight depends on the harmonic that a line is given.
        if not change.changed or line.aliases or other.aliases:
            yield LineChange(other.center.value, "same", change.ratio)
        else:
            yield LineChange(
                other.center.value, "stronger" if change.ratio.value > 1 else "weaker", change.ratio
            )
    for line in new:
        yield LineChange(line.center.value, "gained" if _would_show(line, before) else "unseen")


def _are_one(first: Line, second: Line) -> bool:
    reach = 3 * np.hypot(first.center.stderr, second.center.stderr) + _SAME_LINE * first.center.value
    reach += (first.fwhm.value + second.fwhm.value) / 2
    apart = np.subtract.outer((first.center.value, *first.aliases), (second.center.value, *second.aliases))
    return bool(first.channel == second.channel and np.abs(apart).min() < reach)


def _would_show(line: Line, other: Result) -> bool:
    """Whether the other result would have found this line, at whichever of its aliases it lies."""
    spectrum = _power(other)
    if (
        spectrum.weakest_line is None
        or line.channel != "z"
        or any(_are_one(line, own) for own in other.lines)
    ):
        return False
    centers = (line.center.value, *line.aliases)
    weakest = np.interp(centers, spectrum.omega, spectrum.weakest_line, np.inf, np.inf)
    return bool((line.weight.value - 2 * line.weight.stderr > _SURE_TO_SHOW * weakest).all())


def _doubts(before: Result, after: Result, *, has_bands: bool) -> Iterator[str]:
    for name, result in (("first", before), ("second", after)):
        if result.status == "inconsistent":
            yield f"No spectrum explains the {name} result's data, so the comparison may mislead."
    if not has_bands:
        yield "The two results measure no band in common, so their spectra are not compared."
    if ("t1_s" in before.estimates) != ("t1_s" in after.estimates):
        yield "Only one result has a T1. Unless the other was given one, its spectrum includes relaxation."
    if any(len(model_of(result).noise.channels) > 1 for result in (before, after)):
        yield "Only the dephasing's bands are compared, and not those of x, y or the drive."
