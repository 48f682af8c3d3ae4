"""One curve's own decay time, from a fit that assumes no spectrum.

    y = offset + exp(−(t/time)^power) · m(t) · Σ (a·cos ωt + b·sin ωt)

m is a known modulation, such as the collapses under a line. Without fringes the sum is one constant.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, stdtrit

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Estimate
from ccqns_lab.fitting.solver import Block, Region, maximise
from ccqns_lab.spectra.priors import NONE, Prior

# A curve gives a decay time up to this many times its own length.
EXTRAPOLATED = 3.0
# The χ² that a decay must gain over a constant. Noise gains as much in one curve of 6,000.
_SIGNAL = 20.0
# Of the power's logarithm. Two deviations span 0.4 to 3.2, from an ensemble's decay to that under 1/f² noise.
_POWER_MEAN, _POWER_STD = 0.15, 0.5
# In units of the curve's range and length. They are wide, and only keep an open fit finite.
_LEVEL_STD, _LOG_TIME_STD = 10.0, 3.0
# By so many standard deviations a curve must prefer a floor to an endless fall under any of these powers.
_FLOOR, _ENDLESS_POWERS = 3.0, np.linspace(1, 3, 9)
# The chance of a scatter below which it refutes errors that are known.
_REFUTED = 0.01
_START_TIMES = np.geomspace(3e-3, 3, 13)
_UNFINISHED = "it ends before it has decayed. Measure to longer times"


class _Linear(NamedTuple):
    residual: Floats
    jacobian: Floats


@dataclass(frozen=True, eq=False)
class OwnDecay:
    """A curve reads offset + contrast·envelope·modulation.

    Attributes:
        time: At which the envelope is 1/e, in seconds.
        span: The curve's first and last time.
        gain: In χ², over a constant.
        fringes: In Hz, each with its amplitude.
        shows_floor: Whether it levels off. If not, any longer time fits as well with a larger contrast.
        has_known_floor: Whether its offset was held at 0, or known from other curves.
        shape: Its `offset`, `log_power` and, without fringes, `contrast`, which other curves may share.
    """

    time: Estimate
    span: tuple[float, float]
    gain: float
    contrast: float
    offset: float
    modulation: Floats
    predicted: Floats
    fringes: tuple[tuple[Estimate, Estimate], ...]
    shows_floor: bool
    has_known_floor: bool
    shape: Mapping[str, Estimate]

    @property
    def has_signal(self) -> bool:
        return self.gain > _SIGNAL

    @property
    def doubt(self) -> str | None:
        """Why the time cannot be quoted, if it cannot."""
        if not self.has_signal:
            return "it does not change beyond its noise"
        if not (self.shows_floor or self.has_known_floor):
            return _UNFINISHED
        if self.time.value < self.span[0]:
            return "it has decayed before its first point. Begin at shorter times"
        if self.time.value < self.span[1] / 2 and not self.time.is_clear:
            return "too few of its points lie within the decay. Measure more at short times"
        if self.time.value > EXTRAPOLATED * self.span[1] or not self.time.is_clear:
            return _UNFINISHED
        return None


def own_decay(
    times: Floats,
    values: Floats,
    stderr: Floats,
    *,
    frequencies: Floats,
    modulation: Floats | float = 1.0,
    is_exponential: bool = False,
    chance_of_zero: float = 0.0,
    shared: Mapping[str, Estimate] | None = None,
) -> OwnDecay:
    """The errors are scaled up to suit the scatter, so unknown ones may be given as very small.

    Args:
        frequencies: Of the fringes to begin with, in rad/s. 0 is a part that does not oscillate.
        chance_of_zero: The prior probability that the offset is 0, as that of a coherence mostly is.
        shared: What other curves say of its `shape`. They take the place of the wide priors. The errors
            are then known from those curves too, and are scaled up only if the scatter clearly refutes them.
    """
    length, scale, centre = times.max(), np.ptp(values) or stderr.mean(), values.mean()
    x, y, weight = times / length, (values - centre) / scale, scale / stderr
    moving = frequencies[frequencies > 0] * length
    count, steady = len(moving), int(len(moving) < len(frequencies) or not len(moving))
    levels, turns = slice(3, 3 + steady + 2 * count), slice(3 + steady + 2 * count, None)

    def waves(at: Floats) -> Floats:
        angles = np.outer(x, at)
        return np.hstack([np.ones((len(x), steady)), np.cos(angles), np.sin(angles)]) * np.c_[modulation]

    def evaluate(at: Floats) -> _Linear:
        """`at` holds log time, log power, the offset, the amplitudes and the frequencies."""
        logarithm = np.exp(at[1]) * (np.log(np.maximum(x, 1e-30)) - at[0])
        exponent = np.exp(np.minimum(logarithm, 6))
        columns = np.exp(-exponent)[:, None] * waves(at[turns])
        signal, (cos, sin) = columns @ at[levels], np.hsplit(columns[:, steady:], 2)
        a, b = np.split(at[levels][steady:], 2)
        by_shape = [signal * exponent * np.exp(at[1]), -signal * exponent * logarithm, np.ones(len(x))]
        jacobian = np.column_stack([*by_shape, columns, x[:, None] * (b * cos - a * sin)])
        return _Linear(weight * (y - at[2] - signal), weight[:, None] * jacobian)

    # Each part of the shape has a place among the parameters, an origin and a unit.
    parts = {"log_power": (1, 0.0, 1.0), "offset": (2, centre, scale)}
    parts |= {} if count else {"contrast": (3, 0.0, scale)}
    known = {
        place: ((shared[name].value - origin) / unit, shared[name].stderr / unit)
        for name, (place, origin, unit) in parts.items()
        if shared and name in shared
    }
    floor = known[2][0] if 2 in known else -centre / scale if chance_of_zero == 1 else None
    start = _start(x, y, weight, waves(moving), floor)
    start = np.concatenate([[start[0], 0.0], start[1:], moving])
    priors = [
        Prior.mixture(["time"], start[0], _LOG_TIME_STD**2, 1.0, step=1.0),
        _either("power", (_POWER_MEAN, _POWER_STD), (0.0, NONE), 1.0 if is_exponential else 0.5, step=0.5),
        _either("offset", (0.0, _LEVEL_STD), (-centre / scale, NONE), chance_of_zero, step=1.0),
        Prior.independent([""] * (steady + 2 * count), 0, _LEVEL_STD),
        *(Prior.mixture(["frequency"], turn, np.pi**2 * len(x), 1.0, step=1.0) for turn in moving),
    ]
    for place, (value, std) in known.items():
        priors[place], start[place] = Prior.mixture([""], value, std**2, 1.0, step=1.0), value
    places = np.split(np.arange(len(start)), np.cumsum([len(prior.names) for prior in priors])[:-1])
    unbounded = np.full(len(start), np.inf)
    region = Region(-unbounded, unbounded, np.concatenate([prior.step for prior in priors]))
    blocks = [Block(own, prior, 0) for own, prior in zip(places, priors, strict=True)]
    best = maximise(evaluate, start, blocks, lambda _: region, rounds=2)
    # The mean over the priors rests on a linear model, so it only widens the error of the maximum.
    mean, covariance = best.posterior()
    errors = np.sqrt(np.diag(covariance) + (mean - best.values) ** 2)
    # The solver scales the errors by χ² a row, which the fitted parameters have lowered.
    spare = len(x) / max(len(x) - len(start), 1) if best.variance_scale > 1 else 1.0
    if shared and chdtrc(max(len(x) - len(start) + len(known), 1), best.chi2) > _REFUTED:
        spare = 1 / best.variance_scale
    at, errors, flat = best.values, errors * np.sqrt(spare), weight * (y - np.average(y, weights=weight**2))
    sizes = np.hypot(*np.split(at[levels][steady:], 2))
    size = np.copysign(
        sizes.sum() + np.abs(at[levels][:steady]).sum() + 1e-300, at[levels][: steady + count].sum()
    )
    time, hertz = length * np.exp(at[0]), 1 / (2 * np.pi * length)
    fringes = zip(at[turns], errors[turns], sizes, errors[levels][steady : steady + count], strict=True)
    powers = np.ones(1) if is_exponential else _ENDLESS_POWERS
    surprise = stdtrit(max(len(x) - len(start), 1), ndtr(_FLOOR)) if best.variance_scale > 1 else _FLOOR
    preference = (_endless(x, y, weight, powers) - best.chi2) / (best.variance_scale * spare)
    # Fringes and revivals swing about the offset, or down to it, and so show it.
    shows_floor = bool(count or np.ptp(modulation) or preference > surprise**2)
    return OwnDecay(
        Estimate(float(time), float(time * errors[0]), "s"),
        (float(times.min()), float(length)),
        float((flat @ flat - best.chi2) / best.variance_scale / spare),
        float(scale * size),
        float(centre + scale * at[2]),
        waves(at[turns]) @ at[levels] / size,
        values - stderr * best.evaluation.residual,
        tuple(
            (Estimate(float(abs(turn) * hertz), float(error * hertz), "Hz"), Estimate(*amplitude))
            for turn, error, *amplitude in fringes
        ),
        shows_floor,
        floor is not None,
        {
            name: Estimate(float(origin + unit * at[place]), float(unit * errors[place]))
            for name, (place, origin, unit) in parts.items()
        },
    )


def _endless(x: Floats, y: Floats, weight: Floats, powers: Floats) -> float:
    """The least χ² of a + b·x^power, which is how a decay far longer than the curve begins."""
    shapes = np.vstack([y, x ** powers[:, None]])
    centred = weight * (shapes - np.average(shapes, axis=1, weights=weight**2)[:, None])
    explained = (centred[1:] @ centred[0]) ** 2 / ((centred[1:] ** 2).sum(axis=1) + 1e-300)
    return float(centred[0] @ centred[0] - explained.max())


def _start(x: Floats, y: Floats, weight: Floats, waves: Floats, offset: float | None) -> Floats:
    """The log time, the offset unless it is given, and the amplitudes of the best of a few exponentials."""
    columns = np.exp(-x / _START_TIMES[:, None])[..., None] * waves
    design = (
        np.concatenate([np.full((*columns.shape[:2], 1), offset is None), columns], axis=2) * weight[:, None]
    )
    normal = design.swapaxes(1, 2) @ design + 1e-5 * (weight @ weight) * np.eye(design.shape[2])
    projections = (weight * (y - (offset or 0))) @ design
    solutions = np.linalg.solve(normal, projections[..., None])[..., 0]
    best = int((solutions * projections).sum(axis=1).argmax())
    solutions[:, 0] += offset or 0
    return np.append(np.log(_START_TIMES[best]), solutions[best])


def _either(
    name: str, free: tuple[float, float], fixed: tuple[float, float], chance: float, *, step: float
) -> Prior:
    """A parameter that is fixed with this chance. Both cases come as a mean and a standard deviation."""
    cases = [(*case, odds) for case, odds in ((free, 1 - chance), (fixed, chance)) if odds]
    means, stds, chances = np.transpose(cases)
    return Prior.mixture([name], means[:, None], stds**2, chances, step=step)
