"""Decays along a column: each place's times, and how they change."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.coordinates import CLOCK, FREQUENCY, QUBIT, as_text, listed, names_working_point
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.records import Estimate
from ccqns_lab.core.series import Event, Group, Trace, additive, is_decay_time, natural, unit_of
from ccqns_lab.estimators.stability import allan_deviation, power_spectrum
from ccqns_lab.fitting.changes import FALSE_ALARM, find_jumps, jump_penalty, spread_of, weighted_mean
from ccqns_lab.fitting.own_decays import OwnDecay
from ccqns_lab.fitting.shared_decays import shared_decays
from ccqns_lab.io.decay import read_decay
from ccqns_lab.likelihoods.curves import Curves, Sweep
from ccqns_lab.results.series import Course, Findings, SeriesResult
from ccqns_lab.targets.places import Visit, places_along
from ccqns_lab.targets.tuning import add_defects, add_flux

_FEWEST_FOR_STABILITY = 6
# A map has no more columns of pixels than this.
_MOST_MAPPED = 600
# A fit that leaves this χ² for each point, and this share of the contrast, has missed the curve's shape.
_MISFIT, _MISSED = 4.0, 0.03

Failure = tuple[float, str]


def analyze_series(
    decays: Any, along: str, *, progress: Callable[[float], None] | None = None
) -> SeriesResult:
    """Fit the decays at each value of a further column, and find how the qubit changes along it.

    Each curve reads offset + contrast·exp(−(t/time)^power). Curves share all but the time, as far as they
    agree. Along `qubit_hz` defects are fitted, and along `flux_phi0` the sweet spot and the flux noise.
    Along any other column jumps are sought, and `time_s` also gives Allan deviations and spectra.

    Args:
        decays: Points with `coordinates`, or a table that `read_decay` reads.
        along: The column's name.
        progress: Is told the share of the curves that is done.

    Returns:
        `events`, `estimates`, and the `findings` of each qubit. Times are in seconds and frequencies in Hz.

    Raises:
        InputError: If the column is missing, constant or not of numbers, or if no curve has a decay time.

    Examples:
        T1 falls from 80 to 40 µs after ten minutes:

        >>> points = [
        ...     DecayPoint(0, t, np.exp(-t / t1), 0.01, family="t1", coordinates={"time_s": 60 * minute})
        ...     for minute, t1 in enumerate([80e-6] * 10 + [40e-6] * 10)
        ...     for t in np.linspace(0, 300e-6, 20)
        ... ]
        >>> (event,) = analyze_series(points, "time_s").events
        >>> event.at, round(event.after.value * 1e6)
        (600.0, 40)
    """
    is_listed = isinstance(decays, Sequence) and all(isinstance(point, DecayPoint) for point in decays)
    places = places_along(decays if is_listed else read_decay(decays), along)
    column, findings, failed, done = places.column, [], list[tuple[Group, float, str, str]](), 0
    total = sum(len(visits) for own in places.visits.values() for visits in own.values())
    has_order = column not in (QUBIT, FREQUENCY) and not names_working_point(column)
    for group, by_quantity in places.visits.items():
        traces, maps, doubts = list[Trace](), {}, []
        for quantity, visits in by_quantity.items():
            fitted, failures, misfits = _fitted(visits)
            failed += [(group, at, quantity, reason) for at, reason in failures]
            traces += _traces(quantity, fitted, group)
            maps[quantity] = _readings(fitted) if fitted else None
            doubts += [
                f"{misfits:,} of the {len(fitted):,} curves of {quantity} depart from a plain decay beyond "
                "their errors, so their times are rough. Analyse one by itself, with --where."
            ] * bool(misfits)
            done += len(visits)
            if progress:
                progress(done / total)
        if not traces:
            continue
        own = findings_of(traces, column, seeks_jumps=has_order)
        own.courses = [replace(course, readings=maps.get(course.trace.quantity)) for course in own.courses]
        own.warnings += doubts
        if column == FREQUENCY or names_working_point(column):
            add_defects(own, by_quantity, column)
            add_flux(own, by_quantity, column)
        findings.append(own)
    left_out: dict[str, list[float | str]] = defaultdict(list)
    for _, at, _, reason in failed:
        left_out[reason].append(places.names[int(at)] if places.names else at)
    reasons = [
        f"{len(own):,} of {total:,} curves {'are' if own[1:] else 'is'} left out, at {column} = "
        f"{listed(own)}. {reason}"
        for reason, own in left_out.items()
    ]
    if not findings:
        raise InputError(f"Some curve must have a decay time, but none has. {' '.join(reasons)}")
    reasons += [f"{places.unplaced:,} points have no {column}, and are left out."] * bool(places.unplaced)
    reasons += [
        f"{group_name(own.group)}: " * bool(own.group) + text for own in findings for text in own.warnings
    ]
    return SeriesResult(column, tuple(findings), "converged", places.names, tuple(failed), tuple(reasons))


def group_name(group: Group) -> str:
    return ", ".join(
        value if name == QUBIT and isinstance(value, str) else f"{name} {as_text(value)}"
        for name, value in group
    )


def findings_of(traces: Sequence[Trace], column: str, *, seeks_jumps: bool) -> Findings:
    """The mean, the spread, the jumps and the stability of each quantity of one qubit."""
    findings = Findings(traces[0].group if traces else (), [])
    for trace in traces:
        key, (values, stderr) = trace.quantity, trace.additive
        level, excess, chance = spread_of(values, stderr)
        penalty = jump_penalty(len(values), len(traces))
        common = None if trace.common is None else trace.common * stderr
        jumps, wanders = find_jumps(trace.at, values, stderr, penalty, common) if seeks_jumps else ([], False)
        events = tuple(
            Event(float(trace.at[index]), key, natural(key, before), natural(key, after), trace.group)
            for index, before, after in jumps
        )
        spread = excess if is_decay_time(key) else replace(excess, unit=unit_of(key))
        changes = bool(events) or wanders or chance < FALSE_ALARM / len(traces)
        course = Course(trace, natural(key, level), spread, changes, wanders, events)
        if column == CLOCK and len(values) >= _FEWEST_FOR_STABILITY:
            series = trace.at, trace.value, trace.stderr
            course = replace(course, allan=allan_deviation(*series), spectrum=power_spectrum(*series))
        findings.courses.append(course)
        findings.estimates |= {key: course.mean} | ({_spread_key(key): spread} if len(values) > 1 else {})
    return findings


def _spread_key(quantity: str) -> str:
    if is_decay_time(quantity):
        return f"{quantity.removesuffix('_s')}_spread"
    unit = "_per_s" if quantity.endswith("_per_s") else "_hz"
    return f"{quantity.removesuffix(unit)}_spread{unit}"


class _Fitted(NamedTuple):
    at: float
    delays: Floats
    values: Floats
    decay: OwnDecay
    common: float


def _fitted(visits: Sequence[Visit]) -> tuple[list[_Fitted], list[Failure], int]:
    """The sound curves, the others' reasons, and the number of misfits."""
    alike: dict[str, list[tuple[float, tuple[Curves, Sweep]]]] = defaultdict(list)
    fitted, failures, misfits = list[_Fitted](), list[Failure](), 0
    for visit in visits:
        try:
            curves = Curves(visit.points)
        except InputError as error:
            failures.append((visit.at, str(error).replace("A spectrum needs", "A curve needs")))
            continue
        for sweep in curves.sweeps:
            alike[sweep.reading].append((visit.at, (curves, sweep)))
    for own in alike.values():
        for (at, (curves, sweep)), (decay, common) in zip(
            own, shared_decays([pair for _, pair in own]), strict=True
        ):
            if decay.doubt or not 0 < decay.time.stderr < np.inf:
                failures.append((at, f"Such a curve has no decay time, as {decay.doubt or 'its fit fails'}."))
                continue
            values = curves.value[sweep.rows]
            fitted.append(_Fitted(at, curves.total[sweep.rows], values, decay, common))
            misfits += _misfits(curves, sweep, decay)
    return sorted(fitted, key=lambda own: own[0]), failures, misfits


def _misfits(curves: Curves, sweep: Sweep, decay: OwnDecay) -> bool:
    residual = np.zeros(len(curves.value))
    residual[sweep.rows] = own = curves.value[sweep.rows] - decay.predicted
    is_large = own.std() > _MISSED * abs(decay.contrast)
    return bool(is_large and np.mean(own**2) > _MISFIT * curves.variance(residual)[sweep.rows].mean())


def _traces(quantity: str, fitted: Sequence[_Fitted], group: Group) -> Iterator[Trace]:
    """Repeats at one place are averaged. A Ramsey curve also gives its strongest fringe."""
    found: dict[str, dict[float, list[Estimate]]] = defaultdict(lambda: defaultdict(list))
    for at, _, _, decay, _ in fitted:
        found[quantity][at].append(decay.time)
        if decay.fringes and (fringe := max(decay.fringes, key=lambda own: own[1].value)[0]).is_clear:
            found["fringe_hz"][at].append(fringe)
    shares = {own.at: own.common for own in fitted}
    for key, by_place in found.items():
        means = [own[0] if len(own) == 1 else _mean(key, own) for own in by_place.values()]
        values, stderr = np.transpose([(mean.value, mean.stderr) for mean in means])
        common = np.array([shares[at] * (key == quantity) for at in by_place])
        yield Trace(key, np.array(list(by_place)), values, stderr, group, common)


def _mean(quantity: str, repeats: Sequence[Estimate]) -> Estimate:
    values, stderr = np.transpose([(own.value, own.stderr) for own in repeats])
    return natural(quantity, weighted_mean(*additive(quantity, values, stderr)))


def _readings(fitted: Sequence[_Fitted]) -> tuple[Floats, Floats, Floats]:
    """On one grid of delays, and NaN beyond a curve's own."""
    shown = list({own[0]: own for own in fitted}.values())
    shown = shown[:: 1 + len(shown) // _MOST_MAPPED]
    delays = np.linspace(0, np.median([own.delays.max() for own in shown]), 120)
    rows = [
        np.interp(delays, times, (values - decay.offset) / decay.contrast, left=np.nan, right=np.nan)
        for _, times, values, decay, _ in shown
    ]
    return np.array([own[0] for own in shown]), delays, np.array(rows)
