"""The decay time of each curve by itself, or the reason why it has none."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import FEWEST_TIMES, DecayPoint
from ccqns_lab.core.records import Check, Estimate
from ccqns_lab.fitting.checks import judge
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.guesses.revivals import revives
from ccqns_lab.fitting.own_decays import OwnDecay
from ccqns_lab.fitting.repeats import MergedDecays, decay_of
from ccqns_lab.likelihoods.curves import Curves, Sweep, is_scan
from ccqns_lab.likelihoods.decays import DecayLikelihood

_STEMS = {"t1": "t1", "ramsey": "t2_star", "echo": "t2_echo", "spin_lock": "t1_rho"}
_SHARED = {"t1_s": "T1", "t2_star_s": "T2*", "t2_echo_s": "The echo's T2"}
# Spacings within this share of the next are one train's, whose times may be rounded or hold a dead time.
_SAME_SPACING, _TRAIN_SPREAD = 0.02, 0.1
_MOST_NAMED = 4
# The χ² that revivals must gain over a plain decay: four standard deviations.
_REVIVALS = 16.0
# Times of one sequence that spread by more than this share have no spectrum in common. A fit could explain
# them only by false lines, which their interleaved times would invite.
_OTHER_NOISE = 0.25


class TimedCurve(NamedTuple):
    """A sweep of the time, or a train of fixed spacing that is read at its echoes.

    Attributes:
        stem: Of its key, such as `t2_cpmg_8`.
        hertz: The Rabi rate of a spin lock, or the fundamental of a train.
        name: Of its curve, if it has one.
    """

    label: str
    stem: str
    hertz: float | None
    name: str
    decay: OwnDecay


def stem_of(point: DecayPoint) -> str:
    """Of the key of its sweep's decay time."""
    return _STEMS.get(point.kind, f"t2_{point.kind}_{point.flips}")


def timed_curves(fit: Fit, data: DecayLikelihood, nuisance: Floats) -> list[TimedCurve]:
    """All but scans of the spacing, which show dips and no decay from time 0."""
    curves, own = (data.measured, data.own) if isinstance(data, MergedDecays) else (data.curves, {})
    fringes = {
        sweep.label: np.abs(nuisance[indices[0]]) * data.moving(sweep)
        for sweep, indices in data.fringes.items()
    }
    left = [data.response.coherence(noise)[0] for noise in (fit.noise, fit.noise.without_lines())]
    by_lines = dict(
        zip(
            ((point.kind, point.flips, point.rabi, point.total) for point in data.points),
            left[0] / left[1],
            strict=True,
        )
    )

    plain_instead, smooth = dict[str, TimedCurve](), set[tuple[str, float | None]]()

    def timed(label: str, rows: np.ndarray, stem: str, hertz: float | None) -> TimedCurve:
        points = [curves.points[row] for row in rows]
        factor = np.array(
            [by_lines.get((point.kind, point.flips, point.rabi, point.total), np.nan) for point in points]
        )
        frequencies = fringes.get(label, np.zeros(0))
        decay = own.get(label) or decay_of(curves, rows, frequencies)
        if np.isfinite(factor).all() and revives(factor):
            envelope = decay_of(curves, rows, frequencies, _collapses(curves.total[rows], factor))
            # The curve itself must show the revivals, and not only the model that it shares with others.
            plain, modulated = (np.var(curves.value[rows] - one.predicted) for one in (decay, envelope))
            if len(rows) * (plain - modulated) > _REVIVALS * modulated:
                plain_instead[label] = TimedCurve(label, stem, hertz, points[0].curve or "", decay)
                stem, decay = f"{stem}_envelope", envelope
            else:
                smooth.add((stem, hertz))
        return TimedCurve(label, stem, hertz, points[0].curve or "", decay)

    found, in_trains = [], np.zeros(len(curves.total), dtype=bool)
    for rows in _trains(curves):
        in_trains[rows], last = True, curves.points[rows[-1]]
        label = f"{last.curve or last.kind.upper()}, {last.total / last.flips * 1e6:.4g} µs apart"
        found.append(timed(label, rows, f"t2_{last.kind}_train", last.flips / last.total / 2))
    for sweep in curves.sweeps:
        point, times = curves.points[sweep.rows[0]], curves.total[sweep.rows]
        if (
            _sweeps_time(curves, sweep)
            and not (is_scan(times) and point.flips)
            and not in_trains[sweep.rows].all()
        ):
            hertz = point.rabi / (2 * np.pi) if point.rabi and sweep.kind == "spin_lock" else None
            found.append(timed(sweep.label, sweep.rows, stem_of(point), hertz))
    # Revivals that a curve of the same sequence lacks are the fit's own invention.
    plain = {label: one for label, one in plain_instead.items() if (one.stem, one.hertz) in smooth}
    return [plain.get(curve.label, curve) for curve in found]


def with_own_times(
    estimates: Mapping[str, Estimate], curves: Sequence[TimedCurve], unfounded: Collection[str] = ()
) -> tuple[dict[str, Estimate], list[str]]:
    """The estimates with each curve's time, and the reason for each time that is missing.

    The only T1, Ramsey or echo curve has its time under the key that the whole fit gives it.

    Args:
        unfounded: The keys of the estimates that rest on a floor which no curve shows.
    """
    kept = {key: estimate for key, estimate in estimates.items() if key not in unfounded}
    own, missing = dict[str, Estimate](), defaultdict(list)
    for key in _SHARED:
        alike = [curve.decay for curve in curves if f"{curve.stem}_s" == key]
        # Noise gains about 3 in χ² from a decay's parameters, with a standard deviation of 2.5.
        is_dead = alike and sum(decay.gain for decay in alike) < 3 * len(alike) + 7.5 * len(alike) ** 0.5
        if is_dead and key != "t1_s" and key in kept and not kept[key].predicted:
            del kept[key]
    for key, curve in zip(_keys(curves), curves, strict=True):
        if key in kept and not kept[key].predicted:
            continue
        if doubt := curve.decay.doubt:
            missing[doubt, f"{curve.stem}_s" * (f"{curve.stem}_s" in _SHARED)].append(curve.label)
        else:
            own[key] = curve.decay.time
    reasons = [
        (f"{_SHARED[key]} is not given. " if key in _SHARED and key not in kept | own else "")
        + f"{_named(labels)} has no decay time of its own, as {doubt}."
        for (doubt, key), labels in missing.items()
    ]
    return kept | own, reasons


def _keys(curves: Sequence[TimedCurve]) -> Iterator[str]:
    """The stem, and as much of the frequency and the name as it takes to tell a curve from the others."""
    rates, twins, used = defaultdict(set), Counter[tuple[str, float | None]](), Counter[str]()
    for curve in curves:
        rates[curve.stem].add(curve.hertz)
        twins[curve.stem, curve.hertz] += 1
    for curve in curves:
        name = re.sub(r"[^\w.=-]+", "_", curve.name).strip("_") * (twins[curve.stem, curve.hertz] > 1)
        name = re.sub("^(echo|Ramsey|T1)_|_(echo|Ramsey|T1)$", "", name)
        rate = f"at_{curve.hertz:.6g}hz" if len(rates[curve.stem]) > 1 else ""
        key = "_".join(filter(None, (curve.stem, name, rate)))
        used[key] += 1
        is_bare = key == curve.stem and twins[curve.stem, curve.hertz] > 1
        yield f"{key}_{used[key]}_s" if used[key] > 1 or is_bare else f"{key}_s"


def disagreement(curves: Sequence[TimedCurve]) -> Check | None:
    """A check that does not pass, if curves of one sequence differ in their time beyond their errors."""
    twins, found = defaultdict(list), []
    for curve in (curve for curve in curves if not curve.decay.doubt):
        twins[curve.stem, curve.hertz].append(curve)
    for own in (own for own in twins.values() if len(own) > 1):
        own = sorted(own, key=lambda curve: curve.decay.time.value)
        times, errors = np.transpose([(curve.decay.time.value, curve.decay.time.stderr) for curve in own])
        weights, freedom = (times / errors) ** 2, len(own) - 1
        chi2 = weights @ (np.log(times) - np.average(np.log(times), weights=weights)) ** 2
        # The errors of single curves are rough, which with many curves would show as a small excess.
        if judge(chi2, freedom, 1.0)[0] != "pass" and chi2 > 2 * freedom:
            spread = float(np.sqrt((chi2 - freedom) / (weights.sum() - weights @ weights / weights.sum())))
            message = (
                f"{len(own):,} curves of one sequence differ in their decay time beyond their errors, from "
                f"{times[0] * 1e6:.4g} µs ({own[0].label}) to {times[-1] * 1e6:.4g} µs ({own[-1].label}). "
                "The spectrum, and the time that they share, are only a mean."
            )
            found.append(
                Check("repeats", "fail" if spread > _OTHER_NOISE else "warn", message, {"spread": spread})
            )
    return max(found, key=lambda check: check.figures["spread"], default=None)


def _named(labels: Sequence[str]) -> str:
    more = f" and {len(labels) - _MOST_NAMED:,} more" * (len(labels) > _MOST_NAMED)
    return (
        f"{'Each of' if len(labels) > 1 else 'The curve'} {', '.join(map(repr, labels[:_MOST_NAMED]))}{more}"
    )


def _sweeps_time(curves: Curves, sweep: Sweep) -> bool:
    points = [curves.points[row] for row in sweep.rows]
    is_one_sequence = len({(point.flips, point.rabi) for point in points}) == 1
    return is_one_sequence and len({point.total for point in points}) >= FEWEST_TIMES


def _trains(curves: Curves) -> Iterator[np.ndarray]:
    """The rows of each spacing at which more pulse counts were measured than a count has spacings."""
    alike, sweep_size = defaultdict(list), np.zeros(len(curves.total))
    for sweep in (
        sweep for sweep in curves.sweeps if sweep.kind not in ("t1", "ramsey", "spin_lock", "uhrig")
    ):
        sweep_size[sweep.rows] = len(sweep.rows) * _sweeps_time(curves, sweep)
        for row in (row for row in sweep.rows if curves.total[row] > 0):
            point = curves.points[row]
            alike[
                point.curve, sweep.reading, "cpmg" if point.family in ("echo", "hahn") else point.family
            ].append(row)
    flips = np.array([max(point.flips, 1) for point in curves.points])
    for own in alike.values():
        rows = np.array(own)[np.argsort((curves.total[own] / flips[own]), kind="stable")]
        gaps = np.diff(np.log(curves.total[rows] / flips[rows])) > _SAME_SPACING
        for train in np.split(rows, np.flatnonzero(gaps) + 1) if np.ptp(flips[rows]) else ():
            is_even = np.ptp(np.log(curves.total[train] / flips[train])) < _TRAIN_SPREAD
            if is_even and len(set(flips[train])) == len(train) >= max(
                FEWEST_TIMES, np.median(sweep_size[train]) + 1
            ):
                yield train[np.argsort(flips[train])]


def _collapses(times: Floats, factor: Floats) -> Floats:
    """The factor that lines give a sweep, over its upper envelope. The decay of the revivals is left out."""
    padded = np.pad(factor, 1, constant_values=np.inf)
    highest_to_come = np.maximum.accumulate(factor[::-1])[::-1]
    peaks = (factor >= padded[:-2]) & (factor >= padded[2:]) & (factor >= highest_to_come) & (factor > 0)
    return factor / np.exp(np.interp(times, np.append(0, times[peaks]), np.append(0, np.log(factor[peaks]))))
