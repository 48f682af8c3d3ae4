"""The nuisance terms of the trains of `auto`: what a real qubit's readout, drift and pulses add to its noise.

Each has a family of priors, from none at all to the largest that labs see. So a term enters as far as the
evidence asks, and the error bars allow for one that is too small to show.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.spectra.priors import NONE, Prior
from ccqns_lab.spectra.pulse_errors import LOSSES, USUAL_LOSS

if TYPE_CHECKING:
    from ccqns_lab.likelihoods.ladder import LadderLikelihood

Place = Literal["contrast", "offset", "equilibrium", "decay", "phase", "beat", "leaked"]

T1_SPREADS = (0.02, 0.05, 0.1, 0.2, 0.4)
"""Ten real transmons scatter by 2–13% between repeats, and a defect that passes by does more."""

_STEADY = 0.2  # The probability of no drift at all.
_READOUT_SPREADS = (NONE, 0.003, 0.01, 0.03, 0.1)  # Of the contrast.
_DETUNING_SPREADS = (NONE, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)  # Of 1/T2*.
# By how much π, −π, π may lose other than three pulses do, and a wide pulse other than a narrow one, over
# the loss of one pulse and with the probability. The first of each is what exact dynamics leave.
_OF_TRIPLES, _OF_WIDE = {0.04: 0.8, 0.3: 0.15, 1.5: 0.05}, {0.04: 0.3, 0.7: 0.7}
_DIFFERENCE = 1e-6


@dataclass(frozen=True, eq=False)
class Term:
    """Parameters that add to one `place` of each row: linearly by `columns`, or else by a function."""

    prior: Prior
    place: Place
    columns: Floats | Callable[[Floats], np.ndarray]

    def at(self, values: Floats) -> np.ndarray:
        return self.columns(values) if callable(self.columns) else self.columns @ values

    def slopes(self, values: Floats) -> np.ndarray:
        if not callable(self.columns):
            return self.columns
        here, steps = self.at(values), _DIFFERENCE * self.prior.step
        return np.column_stack([self.at(values + step) - here for step in np.diag(steps)]) / steps


class Multiplet(NamedTuple):
    """Hyperfine lines: in each shot the frequency has one of 2 or 3 values, `splitting` rad/s apart."""

    lines: int
    splitting: float

    @property
    def offsets(self) -> Floats:
        return self.splitting * (np.arange(self.lines) - (self.lines - 1) / 2)


def family(
    names: Sequence[str], stds: Mapping[float, float] | Sequence[float], first: int, mean: float = 0.0
) -> Prior:
    """Independent parameters with one of these spreads, which may come with their probabilities."""
    odds = stds if isinstance(stds, Mapping) else dict.fromkeys(stds, 1 / len(stds))
    covariances = [std**2 * np.eye(len(names)) for std in odds]
    names = [f"ladder.{name}" for name in names]
    return Prior.mixture(names, mean, covariances, list(odds.values()), step=[*odds][first], first=first)


def readout_terms(data: LadderLikelihood) -> Iterator[Term]:
    """The mean contrast and offset come first."""
    look, ones = data.look, np.ones((data.rows, 1))
    contrast, by_round = look.contrast.value, data.by_round - data.shares_of_rounds
    yield Term(family(["contrast"], [0.3 * contrast], 0, contrast), "contrast", ones)
    yield Term(family(["offset"], [0.3 * contrast], 0, look.offset), "offset", ones)
    # Real gates err, and last about as long as a π pulse.
    yield Term(family(["z_excess"], [NONE * 0.03, 0.03], 1), "contrast", contrast * data.on_z[:, None])
    relaxing, width = (
        1.0 * (data.kinds == "t1")[:, None],
        data.pulse_width or look.t2_star.time_or_longest / 100,
    )
    yield Term(family(["equilibrium"], [NONE * 0.05, 0.05, 0.7], 2, 1.0), "equilibrium", relaxing)
    turning = look.detuning * (data.precessing > 0)[:, None]
    yield Term(family(["dead_time"], [NONE * width, width], 1), "phase", turning)
    places: tuple[Place, ...] = ("contrast", "offset")
    for place in places:
        if data.readout_drifts_fast:
            yield Term(
                _over_spans(data, place, _READOUT_SPREADS[1:]),
                place,
                contrast * (data.by_span - data.batches.lengths),
            )
        else:
            names = [f"{place}_in_round{number}" for number in data.rounds]
            yield Term(family(names, _READOUT_SPREADS, 3), place, contrast * by_round)


def _over_spans(data: LadderLikelihood, name: str, spreads: Sequence[float]) -> Prior:
    """No drift, or one of these spreads with any of the batches' correlations."""
    kinds = data.batches.correlations()
    covariances = [NONE**2 * kinds[-1], *(spread**2 * kind for spread in spreads for kind in kinds)]
    odds = np.append(_STEADY, np.full(len(covariances) - 1, (1 - _STEADY) / (len(covariances) - 1)))
    names = [f"ladder.{name}_in_span{index}" for index in range(len(data.batches.rounds))]
    return Prior.mixture(
        names, 0, covariances, odds, step=spreads[-1], first=len(covariances) - len(kinds) - 2
    )


def drift_terms(data: LadderLikelihood) -> Iterator[Term]:
    """1/T1 in each span of time and the detuning in each round, about their means over the run."""
    star, shares = data.look.t2_star.time_or_longest, data.by_span - data.batches.lengths
    yield Term(_over_spans(data, "relaxation", T1_SPREADS), "decay", data.t1_exponents[:, None] * shares)
    names = [f"detuning_in_round{number}" for number in data.rounds]
    prior = family(names, np.array(_DETUNING_SPREADS) / star, 5 if data.drifts_far else 3)
    yield Term(prior, "phase", data.precessing[:, None] * (data.by_round - data.shares_of_ramsey))
    if multiplet := data.multiplet:
        names = [f"ladder.hyperfine_{name}" for name in ("splitting", "polarisation", "alignment")]
        stds = np.array([0.3 * multiplet.splitting, 0.15, 0.15])
        prior = Prior.mixture(
            names, [multiplet.splitting, 0, 0], np.diag(stds**2), 1, step=[0.5 / star, 0.2, 0.2]
        )
        yield Term(prior, "beat", lambda values: _beat(multiplet.lines, values, data.precessing) - 1)


def pulse_terms(data: LadderLikelihood) -> Iterator[Term]:
    """What some kinds of train lose beside `PulseErrors`, and what leaks from all."""
    flips, rabi, total = np.array([(p.flips, p.rabi or 0, p.total) for p in data.points]).T[:, data.point_of]
    ways, losses = data.ways[data.point_of], np.append(NONE * LOSSES[0], LOSSES)
    for way, stds in (("triple", _OF_TRIPLES), ("wide", _OF_WIDE)):
        column = data.pulse_error * flips * (ways == way)
        yield Term(family([f"{way}_loss"], stds, 0), "decay", column[:, None])
    yield Term(family(["xy_loss"], list(losses), USUAL_LOSS + 1), "decay", (flips * (ways == "xy"))[:, None])
    # The noise also moves the detuning during a train, so static errors do only about what they would alone.
    yield Term(family(["coherent_errors"], [0.5], 0), "decay", -np.log(data.survival[data.point_of, None]))
    turns = np.column_stack([flips * np.where(ways == "triple", 3, 1), rabi * total / np.pi])
    names = [f"ladder.{name}" for name in ("leakage", "lock_leakage", "leaked_level", "return_rate")]
    prior = Prior.mixture(
        names,
        [0, 0, 0.7, 1],
        [np.diag(np.square([loss, loss, 0.3, 1.5])) for loss in losses],
        1 / len(losses),
        step=[LOSSES[USUAL_LOSS], LOSSES[USUAL_LOSS], 0.2, 1],
        lower=[-np.inf, -np.inf, 0.1, 0],
        first=USUAL_LOSS + 1,
    )
    returning = 2 * data.t1_exponents * (flips + rabi > 0)
    yield Term(prior, "leaked", lambda values: _leaked(turns @ values[:2], values[2], values[3] * returning))


def _beat(lines: int, values: Floats, times: Floats) -> np.ndarray:
    """The mean of e^{i·offset·t} over hyperfine lines, whose populations may differ."""
    splitting, polarisation, alignment = values
    places = Multiplet(lines, 1.0).offsets
    weights = 1 + polarisation * places + alignment * (places**2 - np.mean(places**2))
    return np.exp(1j * splitting * np.outer(times, places)) @ weights / lines


def _leaked(outflow: Floats, level: float, returned: Floats) -> Floats:
    """The population outside the qubit. Seepage holds it below `level`, and relaxation brings it back.

    It counts as negative if it is read as 0.
    """
    exponent = np.abs(outflow) / level + returned + 1e-12
    return outflow * -np.expm1(-exponent) / exponent
