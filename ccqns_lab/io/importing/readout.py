"""From what a detector read to one real signal: the axis in the IQ plane, calibration points, and signs."""

import numpy as np

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.errors import InputError

# Calibration points lie this many standard deviations from where the curve was heading, or more.
_SURPRISE = 4.5
_FEWEST_POINTS = 6
# Data whose variance is this many times that from point to point have a shape, and are not just noise.
_SHAPED = 4.0
# Of the spread across the line to that along it.
_BENT = 0.1
_NOT_ON_A_LINE = (
    "I and Q do not lie on one line, as those of two states would. The readout may have drifted, "
    "or a third level be populated. To read one array alone, name it with --signal."
)


def on_signal_axis(points: Complexes, times: Floats, *, polar: bool = False) -> tuple[Floats, str]:
    """The position along the line on which the points lie, and any doubt. A mixture lies between two states.

    A phase that is noise is left out, and so is one that drifts if the lab saved magnitude and phase.
    """
    curve = means(points, np.unique(times, return_inverse=True)[1])
    turned, along = curve / _axis(curve), (points / _axis(curve)).real
    if len(curve) < 2 * _FEWEST_POINTS:
        return along, ""
    bend = turned.imag.std() / turned.real.std() if _shape(turned.imag) > _SHAPED else 0.0
    if _shape(np.abs(curve)) > _SHAPED and (_shape(turned.real) < _SHAPED / 2 or (polar and bend > _BENT)):
        return np.abs(points), "The phase drifts or is only noise, so the signal is the magnitude alone."
    return along, _NOT_ON_A_LINE if bend > _BENT / 3 else ""


def means(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    imaginary = 1j * np.bincount(group, values.imag) if np.iscomplexobj(values) else 0
    return (np.bincount(group, values.real) + imaginary) / np.bincount(group)


def calibrated(points: Complexes, count: int, *, t1: bool) -> tuple[Floats, float]:
    """The coherence of all but the last `count` points, which read |0⟩ and then |1⟩, and its gain."""
    ground, excited = points[-count:].reshape(2, -1).mean(axis=1) if count < len(points) else (0, 0)
    if ground == excited:
        raise InputError(f"The last {count} points must follow a sweep and read two states, but do not.")
    # T1 ends in |0⟩, and all else half-way between the two states.
    scale, floor = (1, 0.0) if t1 else (2, 0.5)
    population = ((points[:-count] - ground) / (excited - ground)).real
    return scale * (population - floor), scale / abs(excited - ground)


def calibration_points(points: Complexes) -> int:
    """How many of the last points read |0⟩ and |1⟩: they span the sweep, and do not continue its curve."""
    values = (points / _axis(points)).real
    for count in (2, 4):
        if len(values) < count + _FEWEST_POINTS:
            break
        sweep, states = values[:-count], values[-count:].reshape(2, -1)
        expected, scatter = _continued(sweep, count)
        gap = abs(np.diff(states.mean(axis=1))[0])
        spans = gap > np.ptp(sweep) / 2 and np.ptp(states, axis=1).max() < gap / 3
        if spans and np.linalg.norm(values[-count:] - expected) > _SURPRISE * scatter:
            return count
    return 0


def oriented(reading: Floats, times: Floats, *, fringes: bool) -> Floats:
    """A reading that decays towards 0, with the sign that makes it a coherence.

    The state in which a train ends changes with the number of pulses. A dip may cross zero, but most of a
    sweep does not, and fringes start from their top.
    """
    lead = reading[times <= times.min()] if fringes else reading
    return -reading if lead.sum() < 0 else reading


def has_fringes(times: Floats, values: Floats) -> bool:
    """Whether a damped sinusoid of two periods or more explains most of what a smooth decay leaves."""
    if times.shape != values.shape:
        return False
    kept = np.isfinite(times) & np.isfinite(values)
    times, group = np.unique(times[kept], return_inverse=True)
    if not 4 * _FEWEST_POINTS <= len(times) <= 1000:
        return False
    means, share = np.bincount(group, values[kept]) / np.bincount(group), (times - times[0]) / np.ptp(times)
    smooth = np.exp(-np.outer(share, (0, 1, 4)))
    left = means - smooth @ np.linalg.lstsq(smooth, means, rcond=None)[0]
    waves = np.exp(2j * np.pi * np.outer(np.arange(2, len(times) / 2.5, 0.25), share))
    envelopes = np.exp(-np.outer(share, (0, 2, 5)))
    explained = (2 * np.abs(waves @ (left[:, None] * envelopes)) ** 2 / (envelopes**2).sum(axis=0)).max()
    return bool(explained > max(0.7 * left @ left, 0.3 * len(means) * means.var()))


def _axis(points: Complexes) -> complex:
    """The direction of the principal axis, from the mean towards the first point."""
    centred = points - points.mean()
    axis = np.exp(0.5j * np.angle((centred**2).sum()))
    return complex(axis if (centred[0] / axis).real >= 0 else -axis)


def _shape(values: Floats) -> float:
    """The variance in units of that which the points before do not predict."""
    return float(values.var() / max(_continued(values, 0)[1] ** 2, 1e-24 * np.mean(values**2), 1e-300))


def _continued(values: Floats, count: int) -> tuple[Floats, float]:
    """The next values by linear prediction, which follows decays and fringes alike, and its scatter."""
    order = min(len(values) // _FEWEST_POINTS, 8)
    centre = values.mean()
    windows = np.lib.stride_tricks.sliding_window_view((values - centre) / (values.std() or 1), order + 1)
    design = np.column_stack([windows[:, :-1], np.ones(len(windows))])
    weights = np.linalg.lstsq(design, windows[:, -1], rcond=None)[0]
    scatter = np.linalg.norm(windows[:, -1] - design @ weights) / np.sqrt(len(windows) - order - 1)
    series = list(windows[-1, 1:])
    for _ in range(count):
        series.append(weights @ [*series[-order:], 1])
    return centre + values.std() * np.array(series[order:]), float(values.std() * scatter)
