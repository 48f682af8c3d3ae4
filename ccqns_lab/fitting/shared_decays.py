"""The decays of many curves of one sequence, which share their levels as far as those agree.

Each curve is fitted by itself, and then again under priors from all the others. So the work grows only as
their number, and a readout that drifts or jumps is shared only between the places where it holds.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import binomial_variance
from ccqns_lab.core.records import Estimate
from ccqns_lab.fitting.changes import best_cuts, jump_penalty, scatter_scale, spread_of
from ccqns_lab.fitting.own_decays import OwnDecay, own_decay
from ccqns_lab.fitting.repeats import decay_of, fringes_of
from ccqns_lab.likelihoods.curves import Curves, Sweep

# Fewer curves say too little of how their levels spread.
_FEWEST_SHARING = 8
# A curve whose level lies so many standard deviations from the others' keeps its own.
_OUTLIER = 4.0
# The noise of a curve without errors is pulled towards that of all, as if by this many points.
_POOLING = 20


def shared_decays(group: Sequence[tuple[Curves, Sweep]]) -> list[tuple[OwnDecay, float]]:
    """Of sweeps in their order along the axis, each with the share of its error that its like have too."""
    fringes = fringes_of(group)
    alone = [decay_of(curves, sweep.rows, own) for (curves, sweep), own in zip(group, fringes, strict=True)]
    names = ("offset", "contrast") + ("log_power",) * (group[0][1].kind != "t1")
    priors = {name: _common(alone, name) for name in names}
    decays = list(alone)
    for index, ((curves, sweep), stderr) in enumerate(zip(group, _errors(group, alone), strict=True)):
        if (first := alone[index]).has_signal:
            shared = {name: prior for name in names if (prior := priors[name][index])}
            decays[index] = own_decay(
                curves.total[sweep.rows],
                curves.value[sweep.rows],
                stderr,
                frequencies=fringes[index],
                is_exponential=sweep.kind == "t1",
                chance_of_zero=1 if first.has_known_floor else 0.5 * (sweep.reading == "coherence"),
                shared=shared,
            )
    # The mean time of curves that share their levels is no better known than if they did not.
    sharing, found = Counter(priors["offset"]), []
    for first, decay, prior in zip(alone, decays, priors["offset"], strict=True):
        ratio = first.time.stderr / first.time.value * decay.time.value / (decay.time.stderr or np.inf)
        found.append(
            (decay, min(float(np.sqrt(max(ratio**2 - 1, 0) / sharing[prior])), 1.0) if prior else 0.0)
        )
    return found


def _errors(group: Sequence[tuple[Curves, Sweep]], decays: Sequence[OwnDecay]) -> list[Floats]:
    """Of each sweep's rows: as given, binomial about the first fit, or from the scatter about it.

    All are scaled up if most curves scatter by more.
    """
    squares, freedom = np.zeros((2, len(group)))
    for index, ((curves, sweep), decay) in enumerate(zip(group, decays, strict=True)):
        squares[index] = curves.repeats[sweep.rows] @ (curves.value[sweep.rows] - decay.predicted) ** 2
        freedom[index] = max(len(sweep.rows) - 3 - 2 * len(decay.fringes), 1)
    own = squares / freedom
    # A curve far quieter than the rest is in other units, or had more shots.
    pooled = (squares + _POOLING * np.minimum(np.median(own), 4 * own)) / (freedom + _POOLING)
    errors, misfits = [], []
    for (curves, sweep), decay, scatter in zip(group, decays, pooled, strict=True):
        shots, given = curves.shots[sweep.rows], curves.stderr[sweep.rows]
        variance = np.where(np.isnan(given), scatter / curves.repeats[sweep.rows], given**2)
        variance = np.where(shots > 0, binomial_variance(decay.predicted, shots), variance)
        errors.append(np.sqrt(variance + (1e-4 * decay.contrast) ** 2))
        misfits.append((((curves.value[sweep.rows] - decay.predicted) / errors[-1]) ** 2).sum())
    scale = np.sqrt(max(np.median(misfits / freedom), 1.0))
    return [scale * own for own in errors]


def _common(decays: Sequence[OwnDecay], name: str) -> list[Estimate | None]:
    """For each curve, the mean and spread of this part of the shape among its like, if it has any."""
    found: list[Estimate | None] = [None] * len(decays)
    sound = [index for index, decay in enumerate(decays) if name in decay.shape and not decay.doubt]
    if len(sound) < _FEWEST_SHARING:
        return found
    values, stderr = np.transpose(
        [(decays[k].shape[name].value, decays[k].shape[name].stderr) for k in sound]
    )
    # A fit that happens to lie near a prior's narrow member must not outweigh the rest.
    stderr = np.maximum(stderr, np.median(stderr))
    cuts = best_cuts(values, stderr * scatter_scale(values, stderr), jump_penalty(len(sound)))
    for first, last in pairwise([0, *cuts, len(sound)]):
        if last - first < _FEWEST_SHARING:
            continue
        own, errors = values[first:last], stderr[first:last]
        offsets = np.abs(own - np.median(own))
        usual = offsets <= _OUTLIER * np.maximum(errors, np.median(offsets) / ndtri(0.75))
        mean, excess, _ = spread_of(own[usual], errors[usual])
        prior = Estimate(mean.value, float(np.hypot(mean.stderr, excess.value)))
        for index in range(
            sound[first] if first else 0, sound[last - 1] + 1 if last < len(sound) else len(decays)
        ):
            level = decays[index].shape.get(name)
            if level and abs(level.value - prior.value) < _OUTLIER * np.hypot(level.stderr, prior.stderr):
                found[index] = prior
    return found
