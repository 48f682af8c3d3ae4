"""Initial guesses for decay curves, with the priors on their readout that follow from each."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy.stats import linregress

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.fitting.guesses.decay_priors import fringe_priors, level_priors
from ccqns_lab.fitting.guesses.decay_shapes import CurveGuess, curve_guesses
from ccqns_lab.fitting.guesses.guess import Guess, PowerLaw
from ccqns_lab.fitting.guesses.revivals import strongest_line
from ccqns_lab.likelihoods.coherences import band_of
from ccqns_lab.likelihoods.curves import Sweep
from ccqns_lab.likelihoods.decays import DecayLikelihood
from ccqns_lab.spectra.priors import NONE, Prior

Sweeps = Sequence[tuple[Sweep, CurveGuess]]

# A line through fewer pulse counts could not be told from contrasts that differ by chance.
_FEWEST_COUNTS = 3
# No curve is measured whose pulses leave less than e⁻³.
_LARGEST_LOSS = 3.0


def decay_guesses(data: DecayLikelihood, held: Mapping[str, float]) -> Iterator[list[Guess]]:
    groups = curve_guesses(data.curves)
    _, plain = (first := next(groups))[0]
    for group in chain([first], groups):
        yield [_guess(data, shapes, held, free_offsets=free) for free, shapes in group]
    if not all(shape.scans for shape in plain) and (found := strongest_line(data)):
        shapes = [new or old for new, old in zip(found.guesses, plain, strict=True)]
        line = found.shape, found.center, found.weight
        yield [replace(_guess(data, shapes, held, free_offsets=True), line=line)]


def _guess(
    data: DecayLikelihood, shapes: Sequence[CurveGuess], held: Mapping[str, float], *, free_offsets: bool
) -> Guess:
    pulse_error, shapes = _before_the_pulses(data, shapes)
    curves, pairs = data.curves, list(zip(data.curves.sweeps, shapes, strict=True))
    leading = {
        sweep.curve: (sweep, shape) for sweep, shape in sorted(pairs, key=lambda pair: len(pair[0].rows))
    }
    # Curves may share their readout if they are read alike. A T1 curve spans twice the range.
    alike = defaultdict(list)
    for curve, (sweep, _) in sorted(leading.items()):
        alike[sweep.reading, sweep.kind == "t1"].append(curve)
    priors, values, levels, fringes = list[Prior](), list[float](), np.zeros((2, len(leading)), dtype=int), {}
    for (reading, _), own in alike.items():
        shown, free = [leading[curve][1] for curve in own], free_offsets or reading == "signal"
        levels[:, own] = len(values) + np.arange(2 * len(own)).reshape(2, -1)
        # A sweep that shows no decay at all still needs a scale.
        least = 0.1 * np.ptp(curves.value[np.isin(curves.curve, own)]) + 1e-6 * np.abs(curves.value).max()
        spans = np.array([np.quantile(curves.total[curves.curve == curve], [0, 1]) for curve in own])
        priors += level_priors(own, shown, spans, least, natural=reading != "signal", free=free)
        values += [shape.contrast + shape.offset for shape in shown] + [
            shape.offset * free for shape in shown
        ]
    for sweep, shape in pairs:
        if count := len(shape.frequencies):
            fringes[sweep] = len(values) + np.arange(3 * count).reshape(3, count)
            priors += fringe_priors(len(fringes) - 1, shape, curves.total[sweep.rows])
            values += [*shape.frequencies, *np.angle(shape.amplitudes), *np.abs(shape.amplitudes)]
    data, nuisance = data.with_readout(priors, levels, fringes), np.array(values)
    data.set_errors(np.concatenate([shape.residual for shape in shapes]), nuisance)
    static_values, data.static_priors = _statics(pairs)
    static_values |= {"pulse_error": pulse_error} if pulse_error else {}
    return Guess(
        data, nuisance, static_values, {DEPHASING: _power_law(data, pairs, {**static_values, **held})}
    )


def _before_the_pulses(
    data: DecayLikelihood, shapes: Sequence[CurveGuess]
) -> tuple[float, Sequence[CurveGuess]]:
    """The loss of a pulse that contrasts show by falling with the pulse count, and the shapes without it."""
    counts = np.array(
        [
            own.pop() if len(own := {data.points[row].flips for row in sweep.rows}) == 1 else 0
            for sweep in data.curves.sweeps
        ]
    )
    readings = {sweep.reading for sweep, count in zip(data.curves.sweeps, counts, strict=True) if count}
    if not data.components or len(readings) > 1 or len(set(counts) - {0}) < _FEWEST_COUNTS:
        return 0.0, shapes
    logs = np.log([abs(shape.contrast) + 1e-300 for shape in shapes])
    line = linregress(counts[counts > 0], logs[counts > 0])
    loss = float(np.clip(-line.slope * (line.slope < -2 * line.stderr), 0, _LARGEST_LOSS / counts.max()))
    return loss, [
        replace(own, contrast=own.contrast * np.exp(loss * count))
        for own, count in zip(shapes, counts, strict=True)
    ]


def _statics(pairs: Sweeps) -> tuple[dict[str, float], tuple[Prior, ...]]:
    """Those that the curves constrain, and their priors. Without a `t1` curve, relaxation counts as noise."""
    static_values, priors = {}, []
    if rates := [1 / shape.time for sweep, shape in pairs if sweep.kind == "t1"]:
        static_values["relaxation"] = rate = float(np.median(rates))
        priors.append(Prior.mixture(["relaxation"], rate, [(3 * rate) ** 2], [1], step=rate / 2, lower=0))
    if ramsey := [shape for sweep, shape in pairs if sweep.kind == "ramsey"]:
        # A static variance this large gives the whole Ramsey decay. The evidence says if there is one.
        whole = 0.5 / ramsey[0].time ** 2
        static_values["static_variance"] = whole * float(np.clip(ramsey[0].power - 1, 0, 0.9))
        variances = (whole * np.array([1, NONE])) ** 2
        priors.append(Prior.mixture(["static_variance"], 0, variances, [0.5, 0.5], step=whole, lower=0))
    return static_values, tuple(priors)


def _power_law(data: DecayLikelihood, pairs: Sweeps, static_values: Mapping[str, float]) -> PowerLaw:
    """Through each sweep's first-harmonic estimate."""
    pulsed, estimates = [pair for pair in pairs if pair[0].kind not in ("ramsey", "t1")], []
    variance = 0 if pulsed else static_values.get("static_variance", 0)
    for sweep, shape in pulsed or [pair for pair in pairs if pair[0].kind == "ramsey"] or pairs:
        middle = data.points[sweep.rows[np.abs(data.curves.total[sweep.rows] - shape.time).argmin()]]
        rate = 1 / shape.time - static_values.get("relaxation", 0) / 2 - 2 * variance * shape.time
        omega = band_of(middle)[0] if middle.total else data.bins.resolution
        estimates.append((omega, max(rate, 0.1 / shape.time) / 2, shape.power))
    omegas, levels, powers = np.transpose(estimates)
    # A stretched exponential of power p comes from a spectrum that falls as ω^(1 − p).
    return PowerLaw.through(omegas, levels, bool(pulsed) * (1 - powers.mean()))
