"""Initial guesses for the trains of `auto`, and for records against time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product

import numpy as np

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.fitting.guesses.guess import Guess, PowerLaw
from ccqns_lab.likelihoods.coherences import band_of
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.likelihoods.record import RecordLikelihood
from ccqns_lab.spectra.fluctuator import Fluctuator
from ccqns_lab.spectra.telegraph import telegraph_coherence

# A fluctuator's rate is first tried at these multiples of 1/T2, if there are this many Ramsey trains.
_SWITCHES, _FEWEST_FOR_BEATS, _ROUGHLY, _FALLEN = np.array([0.3, 2.0]), 6, 0.05, 0.8


def ladder_guesses(data: LadderLikelihood, held: Mapping[str, float]) -> Iterator[list[Guess]]:
    look, rate = data.look, held.get("relaxation", 1 / (data.look.t1.time or np.inf))
    star, echo = (decay.time or 3 * decay.longest for decay in (look.t2_star, look.t2_echo))
    static_values = {
        "detuning": look.detuning,
        "relaxation": rate,
        "static_variance": 0.4 * max(star**-2 - echo**-2, 0),
    }
    # A power law through the first harmonics of the trains that have decayed neither little nor fully.
    left = (data.value - look.offset) * data.reads.real / look.contrast.value
    rows = np.flatnonzero(np.isin(data.kinds, ("echo", "cpmg")) & (left > 0.15) & (left < 0.85))
    omega = np.array([np.pi / echo, *(band_of(data.points[point])[0] for point in data.point_of[rows])])
    decay = np.append(1 / echo, -np.log(left[rows]) / data.response.filters.total[data.point_of[rows]])
    law = PowerLaw.through(omega, np.maximum(decay - rate / 2, decay / 10) / 2)
    yield [plain := Guess(data, data.usual_nuisance, static_values, {DEPHASING: law})]
    yield list(_with_fluctuator(data, plain, echo))


def _with_fluctuator(data: LadderLikelihood, plain: Guess, echo: float) -> Iterator[Guess]:
    """The one that suits the Ramsey trains best. They beat, so no fit could feel its way there."""
    rows, contrast = np.flatnonzero(data.precessing), data.look.contrast.value
    trains, first, owner = np.unique(data.point_of[rows], return_index=True, return_inverse=True)
    if len(trains) < _FEWEST_FOR_BEATS:
        return
    # The lengths of the Bloch vectors do not depend on how well the detuning is known.
    times, signal, pulses = data.precessing[rows[first]], data.value[rows] - data.look.offset, 0 * trains
    lengths = np.sqrt(np.bincount(owner, signal**2) / (np.bincount(owner) / 2)) / contrast
    variances = data.variance[rows[first]] / contrast**2 + _ROUGHLY**2
    envelopes, trials = np.exp(-times / echo * np.array([[0.0], [0.5], [1.0]])), []
    # The signal first falls within a radian or two of the beat.
    fall = times[lengths + 2 * np.sqrt(variances) < _FALLEN].min(initial=times.max())
    logs = np.arange(np.log(0.1 / fall), np.log(1.5 / fall), np.clip(fall / times.max() / 2, 0.007, 0.05))
    for values in product(logs, np.log(_SWITCHES / echo), [0.0]):
        beat = np.abs(telegraph_coherence(np.array(values), pulses, times))
        trials.append((((lengths - envelopes * beat) ** 2 / variances).sum(axis=1).min(), values))
    best, detunings = np.array(min(trials)[1]), data.look.mean_detuning + np.linspace(-1, 1, 401) / fall
    waves = (data.reads[rows] * np.exp(1j * np.outer(detunings, times[owner]))).real
    agreement = waves @ (telegraph_coherence(best, pulses, times)[owner] * signal / variances[owner])
    level, pivot, _ = plain.spectra[DEPHASING]
    yield replace(
        plain,
        static_values={
            **plain.static_values,
            "detuning": detunings[agreement.argmax()],
            "static_variance": 0,
        },
        spectra={DEPHASING: PowerLaw(level / 3, pivot)},
        components={Fluctuator.near(best): best},
    )


def record_guesses(data: RecordLikelihood, held: Mapping[str, float]) -> Iterator[list[Guess]]:
    nuisance, floors = data.usual_nuisance, 0.8 * data.highest_floors
    nuisance[len(nuisance) - len(floors) :], above = floors, data.density - data.floors @ floors
    clear = above > data.density / 2
    omega, levels = (data.omega[clear], above[clear]) if clear.sum() > 3 else (data.omega, data.density / 5)
    law, ends = PowerLaw.through(omega, levels, steepest=-np.inf), np.quantile(omega, [0, 1])
    yield [Guess(data, nuisance, {}, {data.channel: law}, {data.channel: (ends, law.log_at(ends))})]
