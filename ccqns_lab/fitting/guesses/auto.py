"""Initial guesses for the trains of `auto`, and for records against time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from ccqns_lab.control.channels import DEPHASING
from ccqns_lab.fitting.guesses.guess import Guess, PowerLaw
from ccqns_lab.fitting.guesses.ramsey import FEWEST_FOR_BEATS, RamseyScan
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.likelihoods.record import RecordLikelihood
from ccqns_lab.spectra.fluctuator import Fluctuator

# Beats or a drift are tried first if they gain this χ² in the Ramsey trains, and later from the second.
_PLAINLY, _PERHAPS = 40.0, 16.0


def ladder_guesses(data: LadderLikelihood, held: Mapping[str, float]) -> Iterator[list[Guess]]:
    plain, echo = _smooth(data, held), data.look.t2_echo.time or 3 * data.look.t2_echo.longest
    if len(np.unique(data.point_of[data.precessing > 0])) < FEWEST_FOR_BEATS:
        yield [plain]
        return
    scan, first, later = RamseyScan(data), [plain], list[Guess]()
    for gain, guess in _with_beats_or_drift(data, scan, held):
        (first if gain > _PLAINLY else later).append(guess)
    # Uneven hyperfine lines can fit a fluctuator's beats well enough to end the multistart.
    beats = any(cast(LadderLikelihood, guess.likelihood).multiplet for guess in first)
    yield [*first, _with_fluctuator(plain, scan, echo)] if beats else first
    yield later if beats else [_with_fluctuator(plain, scan, echo), *later]


def _with_fluctuator(plain: Guess, scan: RamseyScan, echo: float) -> Guess:
    (values, detuning), (level, pivot, _) = scan.fluctuator(echo), plain.spectra[DEPHASING]
    return replace(
        plain,
        static_values={**plain.static_values, "detuning": detuning, "static_variance": 0},
        spectra={DEPHASING: PowerLaw(level / 3, pivot)},
        components={Fluctuator.near(values): values},
    )


def _smooth(data: LadderLikelihood, held: Mapping[str, float]) -> Guess:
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
    omega = np.append(np.pi / echo, data.fundamentals[data.point_of[rows]])
    decay = np.append(1 / echo, -np.log(left[rows]) / data.response.filters.total[data.point_of[rows]])
    law = PowerLaw.through(omega, np.maximum(decay - rate / 2, decay / 10) / 2)
    return Guess(data, data.usual_nuisance, static_values, {DEPHASING: law})


def _with_beats_or_drift(
    data: LadderLikelihood, scan: RamseyScan, held: Mapping[str, float]
) -> Iterator[tuple[float, Guess]]:
    """Hyperfine lines, a detuning for each round, and both. Each comes with the χ² that it gains."""
    beats, star = scan.hyperfine(), data.look.t2_star.time_or_longest
    forms = [(0.0, data, np.exp(-((scan.times / star) ** 1.5)))]
    if beats.gain > _PERHAPS:
        look = replace(
            data.look, detuning=beats.detuning, t2_star=data.look.t2_star._replace(time=beats.t2_star)
        )
        beat = np.cos(np.outer(scan.times, beats.multiplet.offsets)).mean(axis=1)
        form = data.having(look=look, multiplet=beats.multiplet)
        forms.append((beats.gain, form, beat * np.exp(-((scan.times / beats.t2_star) ** 2))))
        yield beats.gain, _smooth(form, held)
    for gain, form, envelope in forms:
        shifts, more = scan.drift(envelope, form.look.detuning, form.look.t2_star.time_or_longest)
        if more > _PLAINLY / 2 and (gain or beats.gain < _PLAINLY):
            mean = form.shares_of_ramsey @ [shifts.get(number, 0.0) for number in form.rounds]
            look = replace(form.look, detuning=form.look.detuning + mean)
            guess = _smooth(form.having(look=look, drifts_far=True), held)
            for number, shift in shifts.items():
                guess.nuisance[guess.likelihood.nuisance_names.index(f"ladder.detuning_in_round{number}")] = (
                    shift - mean
                )
            yield gain + more, guess


def record_guesses(data: RecordLikelihood, held: Mapping[str, float]) -> Iterator[list[Guess]]:
    nuisance, floors = data.usual_nuisance, 0.8 * data.highest_floors
    nuisance[len(nuisance) - len(floors) :], above = floors, data.density - data.floors @ floors
    clear = above > data.density / 2
    omega, levels = (data.omega[clear], above[clear]) if clear.sum() > 3 else (data.omega, data.density / 5)
    law, ends = PowerLaw.through(omega, levels, steepest=-np.inf), np.quantile(omega, [0, 1])
    yield [Guess(data, nuisance, {}, {data.channel: law}, {data.channel: (ends, law.log_at(ends))})]
