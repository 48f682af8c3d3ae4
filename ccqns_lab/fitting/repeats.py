"""Many curves of one sequence, merged into one before a spectrum is fitted.

Each curve would bring a contrast and an offset, and a fit's cost grows as the cube of their number. They
are linear, so they are fitted curve by curve to the shape that all share, and taken out.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.coordinates import crossed, numbered
from ccqns_lab.core.decays import FEWEST_TIMES, DecayPoint
from ccqns_lab.core.measurements import binomial_variance
from ccqns_lab.fitting.guesses.decay_shapes import fringe_frequencies
from ccqns_lab.fitting.own_decays import OwnDecay, own_decay
from ccqns_lab.likelihoods.curves import Curves, Sweep, is_scan
from ccqns_lab.likelihoods.decays import MODEL_ERROR, DecayLikelihood

# Up to so many sweeps, a fit of all their levels takes about a second.
_MOST_APART = 24
# Sweeps whose lengths lie within this factor cover the same decay.
_SAME_LENGTH = 1.5
# Times that differ between curves are binned this many times finer than one curve's, which blurs nothing.
_FINER = 4
# So many sweeps are searched for beats, and the others only for as many fringes as those show.
_SEARCHED_FOR_BEATS = 3
# The χ² that a free offset must gain to show that a floor is not 0: three standard deviations.
_OTHER_FLOOR = 9.0


class MergedDecays(DecayLikelihood):
    """Decays whose repeats were merged.

    Attributes:
        measured: The curves as they were given.
        own: The decay of each sweep that was merged, by its label.
        misfit: The χ² of those sweeps about the shapes that they share, and its degrees of freedom.
    """

    def __init__(self, measured: Curves, groups: Sequence[Sequence[Sweep]]) -> None:
        self.measured, self.own = measured, dict[str, OwnDecay]()
        for group in (group for group in groups if len(group) > 1):
            self.own |= _own_decays(measured, group)
        stderr, points, self.misfit = _errors(measured, self.own), list[DecayPoint](), np.zeros(2)
        for number, group in enumerate(groups, 1):
            if len(group) == 1:
                points += measured.given(group[0])
                continue
            merged, misfit = _merged(measured, group, [self.own[sweep.label] for sweep in group], stderr)
            name = f"{len(group):,} curves" + f", set {number}" * (len(groups) > 1)
            points, self.misfit = (
                points + [replace(point, curve=name) for point in merged],
                self.misfit + misfit,
            )
        super().__init__(points)


def decay_likelihood(points: Sequence[DecayPoint]) -> DecayLikelihood:
    """Of the curves as they are, or with their repeats merged if they are many."""
    curves, groups = Curves(points), defaultdict(list)
    for sweep in curves.sweeps:
        groups[_kind_of_sweep(curves, sweep)].append(sweep)
    caps.require_at_most(
        "The number of sweeps that are no repeats of another", len(groups), caps.DECAY_SWEEPS
    )
    if len(curves.sweeps) <= _MOST_APART or len(groups) == len(curves.sweeps):
        return DecayLikelihood(curves)
    return MergedDecays(curves, list(groups.values()))


def _kind_of_sweep(curves: Curves, sweep: Sweep) -> Hashable:
    """The same for sweeps that repeat one another."""
    times, point = curves.total[sweep.rows], curves.points[sweep.rows[0]]
    if len(np.unique(times)) < FEWEST_TIMES:
        return sweep
    span = (times.min(), times.max()) if is_scan(times) else round(np.log(times.max()) / np.log(_SAME_LENGTH))
    return sweep.sequence, sweep.reading, point.pulse_width, span


def _own_decays(curves: Curves, group: Sequence[Sweep]) -> dict[str, OwnDecay]:
    fringes = fringes_of([(curves, sweep) for sweep in group])
    return {sweep.label: decay_of(curves, sweep.rows, own) for sweep, own in zip(group, fringes, strict=True)}


def fringes_of(group: Sequence[tuple[Curves, Sweep]]) -> list[Floats]:
    """The frequencies with which to begin the fit of each of many sweeps of one sequence."""

    def fringes(curves: Curves, sweep: Sweep, count: int | None) -> Floats:
        return fringe_frequencies(curves.total[sweep.rows], curves.value[sweep.rows], count)

    sampled = group[:: -(-len(group) // _SEARCHED_FOR_BEATS)] if group[0][1].kind == "ramsey" else []
    count = max((max(int(np.count_nonzero(fringes(*own, None))), 1) for own in sampled), default=0)
    return [fringes(*own, count) if count else np.zeros(0) for own in group]


def decay_of(
    curves: Curves, rows: np.ndarray, frequencies: Floats, modulation: Floats | float = 1.0
) -> OwnDecay:
    """The own decay of these rows. Where they have no errors, their scatter about it stands in."""
    values, shots, point = curves.value[rows], curves.shots[rows], curves.points[rows[0]]
    least = (MODEL_ERROR * np.ptp(values) + 1e-9 * np.abs(curves.value[rows]).max() + 1e-100) ** 2
    variance = np.nan_to_num(curves.stderr[rows] ** 2) + least / curves.repeats[rows]
    # Counts are weighted by their mean, as a row's own value would favour those that are extreme by chance.
    variance = np.where(shots > 0, binomial_variance(np.full(len(rows), values.mean()), shots), variance)
    fitted = partial(
        own_decay,
        curves.total[rows],
        values,
        np.sqrt(variance),
        frequencies=frequencies,
        modulation=modulation,
        is_exponential=point.kind == "t1",
    )
    decay = fitted(chance_of_zero=0.5 * (point.reading == "coherence"))
    if point.reading != "coherence" or not decay.doubt:
        return decay
    # A coherence decays to 0 unless it shows another floor.
    held = fitted(chance_of_zero=1)
    free_chi2, held_chi2 = (((values - own.predicted) ** 2 / variance).sum() for own in (decay, held))
    return held if held_chi2 - free_chi2 < _OTHER_FLOOR * max(free_chi2 / len(rows), 1) else decay


def _errors(curves: Curves, own: Mapping[str, OwnDecay]) -> Floats:
    residual, floor = np.zeros((2, len(curves.value)))
    for sweep in (sweep for sweep in curves.sweeps if sweep.label in own):
        residual[sweep.rows] = curves.value[sweep.rows] - own[sweep.label].predicted
        floor[sweep.rows] = MODEL_ERROR * np.ptp(curves.value[sweep.rows])
    return np.sqrt(curves.variance(residual) + (floor + 1e-9 * np.abs(curves.value).max()) ** 2)


def _merged(
    curves: Curves, group: Sequence[Sweep], decays: Sequence[OwnDecay], stderr: Floats
) -> tuple[list[DecayPoint], Floats]:
    """One curve with the sweeps' mean levels and no fringes, and their χ² about it with its freedom."""
    rows = np.concatenate([sweep.rows for sweep in group])
    owner = np.repeat(np.arange(len(group)), [len(sweep.rows) for sweep in group])
    times, values, weight = curves.total[rows], curves.value[rows], stderr[rows] ** -2
    cell = _cells([curves.points[row] for row in rows], _FINER * max(len(sweep.rows) for sweep in group))
    modulation = np.concatenate(
        [decay.modulation if decay.has_signal else 1 + 0 * decay.modulation for decay in decays]
    )

    def mean(of: Floats) -> Floats:
        return np.bincount(owner, weight * of) / np.bincount(owner, weight)

    def shared(gains: Floats, offsets: Floats) -> tuple[Floats, Floats]:
        """The shape that best explains all sweeps under these levels, and the information on it."""
        gain = gains[owner] * modulation
        information = np.bincount(cell, weight * gain**2).astype(float) + 1e-300
        return np.bincount(cell, weight * gain * (values - offsets[owner])) / information, information

    # Only a sweep that shows a signal may choose its sign, or noise would add up to one.
    signs = np.array([np.sign(decay.contrast) * decay.has_signal for decay in decays])
    sizes = np.sqrt(mean((values - mean(values)[owner]) ** 2)) + mean(stderr[rows])
    gains = np.where(signs, signs, np.sign(signs.sum()) or 1) * sizes
    offsets = np.where(signs, [decay.offset for decay in decays], mean(values))
    # A plain decay that was fitted may have put its offset anywhere. A fringe swings about its own.
    offsets = offsets if any(decay.fringes for decay in decays) else mean(values)
    for _ in range(2):
        pattern = gains[owner] * modulation * shared(gains, offsets)[0][cell]
        centred = pattern - mean(pattern)[owner]
        information = np.bincount(owner, weight * centred**2) + 1e-300
        factors = _shrunk(np.bincount(owner, weight * centred * values) / information, 1 / information)
        gains, offsets = gains * factors, mean(values - factors[owner] * pattern)
    shape, information = shared(gains, offsets)
    chi2 = weight @ (values - offsets[owner] - gains[owner] * modulation * shape[cell]) ** 2
    gain = np.copysign(np.abs(gains).mean(), gains.sum())
    readings, errors = offsets.mean() + gain * shape, abs(gain) / np.sqrt(information)
    totals = np.bincount(cell, weight * (gains[owner] * modulation) ** 2 * times) / information
    kind, first = (
        "signal" if group[0].reading == "signal" else "coherence",
        np.unique(cell, return_index=True)[1],
    )
    points = [
        DecayPoint(
            like.pulses,
            max(total, like.flips * like.pulse_width),
            stderr=error,
            pulse_width=like.pulse_width,
            family=like.family,
            rabi=like.rabi,
            **{kind: reading},
        )
        for like, total, reading, error in zip(
            (curves.points[row] for row in rows[first]), totals, readings, errors, strict=True
        )
    ]
    return points, np.array([chi2, max(len(rows) - len(shape) - 2 * len(group), 1)])


def _cells(points: Sequence[DecayPoint], most: int) -> np.ndarray:
    """For each point, the number of the merged point that it enters."""
    times = np.array([point.total for point in points])
    distinct, place = np.unique(times, return_inverse=True)
    if len(distinct) > most:
        place = np.quantile(times, np.linspace(0, 1, most, endpoint=False)).searchsorted(times, "right")
    return crossed(numbered((point.flips, point.rabi) for point in points), place)


def _shrunk(factors: Floats, variances: Floats) -> Floats:
    """Each pulled towards 1 as far as its noise explains their spread. Noise must not weigh itself."""
    excess = np.mean((factors - 1) ** 2 / variances) - 1 - 3 * np.sqrt(2 / len(factors))
    spread = max(float(excess), 0) * np.median(variances)
    return 1 + (factors - 1) * spread / (spread + variances)
