"""The rounds of `auto` that follow from a fit: the line scan, the trains that inform most, and `axes`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import cast

import numpy as np

from ccqns_lab.control.bounds import on_grid
from ccqns_lab.control.ladder import CLOSEST, as_point
from ccqns_lab.control.requests import Request, shots_of_round
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.design.auto_trains import MAIN_BAND, Trains, evenly
from ccqns_lab.design.axes import USUAL_HARMONICS, axes_requests
from ccqns_lab.design.information import Goals, design_covariance, most_informative
from ccqns_lab.design.policy import Budget
from ccqns_lab.fitting.search import Findings
from ccqns_lab.forward.coherent_errors import survival
from ccqns_lab.likelihoods.coherences import band_of
from ccqns_lab.likelihoods.first_look import Decay
from ccqns_lab.likelihoods.ladder import LadderLikelihood
from ccqns_lab.results.model import NoiseModel
from ccqns_lab.spectra.noise import STATIC_PARAMETERS
from ccqns_lab.spectra.pulse_errors import PulseErrors

# A line that costs a matched train of length T2 an exponent of 1 shows by this many errors between two
# filters.
_SCAN_SIGMAS, _BETWEEN = 7.0, 0.55
_MOST_SCANNED, _FEWEST_SCAN_SHOTS = 320, 200
_HIGHEST_LOCK = 0.7  # Of the peak Rabi rate.
_FREQUENCY_STEP, _EXPONENTS, _EXTRAPOLATED = 1.25, (0.6, 1.2), 4.0
# Weights of variances, against the mean variance of log S in the main band.
_OUTSIDE, _TIMES, _LINES = 0.1, 1.0, 0.05
# Where dephasing is less than this share of the decay, its errors count for less and less.
_HIDDEN = 0.1
_MOST_FOLLOWED = 6
# A detuning turns the axis of a spin lock by its ratio to the Rabi rate, and moves its filter by half the
# square.
_LARGEST_TILT = 0.04
_TELLING, _MOST_TELLING = 0.03, 0.25  # Shares of a round, for each such train and for all.
# The cycle of the design of `axes`, in π pulses. With the shortest, its last harmonic tops the main band.
_AXES_WIDTHS = (USUAL_HARMONICS - 1) / MAIN_BAND * np.array([1, 4])
_OTHER_WAYS, _STEPS_PER_OCTAVE = ("triple", "xy", "lock", "wide"), 3
# Of the cross-checks: their largest share of a round, and the most shots of one over those of a plain band.
_MOST_CHECKS, _MOST_NEEDED = 0.5, 10.0
# In π widths, and the least pulse error that is still to be measured well.
_DENSEST_TRIPLE, _LEAST_PULSE_ERROR = 3.6, 3e-4
# A check must decay by this exponent, and keep this share under static errors.
_LEAST_EXPONENT, _LEAST_SURVIVAL = 0.15, 0.97
# T1 is measured in every round, at this multiple of it, if T2 is at least this share of it. It then needs the
# shots of this many plain bands, in pieces of this share of the round.
_T1_WAIT, _T1_MATTERS, _T1_NEED, _T1_PIECE, _MOST_PIECES = 1.3, 0.1, 12.0, 0.01, 8
# From this ω·width, a loss of 10⁻³ a pulse is more than a few percent of any transmon's decay.
_LOSS_MATTERS = 0.03
# A spin lock has at least 33 turns, so a slow one may be far longer than was asked.
_LONGEST_LOCK = 1.6
_CLEAR, _FEWEST_AXES_SHOTS = 3.0, 10


class FittedRounds:
    """`number` is that of the round, which shifts the candidates' frequencies."""

    def __init__(self, found: Findings, trains: Trains, number: int) -> None:
        self._found, self._trains, self._number, self._fit = found, trains, number, (fit := found.suspected)
        self._rabi, self._longest = 2 * np.pi / trains.width, trains.longest
        self._data = cast(tuple[LadderLikelihood, np.ndarray, Floats], fit.part(LadderLikelihood))[0]
        self._model = NoiseModel(fit.noise, np.zeros((len(fit.noise.values),) * 2), self._data.bins)
        self._look = look = self._data.look
        self._reach = _EXTRAPOLATED * 2 * np.pi / self._data.bins.resolution
        self._star, self._echo = self._time(0, look.t2_star), self._time(1, look.t2_echo)

    def scan(self, most: float) -> list[Request]:
        """Filters side by side from 1/T2 up. Few shots or a coarse grid make them shorter, and so broader."""
        contrast, grid, top = self._look.contrast.value, self._trains.limits.grid, MAIN_BAND * self._rabi
        count = min(_MOST_SCANNED, most * contrast**2 / _FEWEST_SCAN_SHOTS)
        length = min(self._echo, 2 * np.pi * count / top, self._longest)
        omega, trains = 2 * np.pi / self._echo, list[PulseSequence]()
        while omega < 1.05 * top:
            spacing = np.pi / omega
            longest = min(length, 2 * spacing**2 / grid, spacing / (self._data.pulse_error + 1e-30))
            train = self._trains.cpmg("scan", spacing, max(longest, 2 * spacing))
            trains += [train] if train and train not in trains[-1:] else []
            omega += 2 * np.pi / (train.duration if train else length)
        if not trains:
            return []
        omegas, lengths = np.array([(np.pi / train.cycle, train.duration) for train in trains]).T
        dips = np.exp(-self._decay_rate(omegas) * lengths) * -np.expm1(
            -_BETWEEN * (lengths / self._echo) ** 2
        )
        needed = float(np.median((_SCAN_SIGMAS / (contrast * dips + 1e-30)) ** 2)) * len(trains)
        return evenly(trains, min(needed, most))

    def informative(self, shots: float, checks: float) -> list[list[Request]]:
        """So many shots, with up to `checks` for the cross-checks. A group is measured side by side."""
        telling, groups = list(dict.fromkeys(self._telling())), list(self._cross_checks())
        fixed = [evenly([train], min(_TELLING, _MOST_TELLING / len(telling)) * shots) for train in telling]
        share = min(checks, _MOST_CHECKS * shots) / sum(need for _, need in groups) if groups else 0.0
        fixed += [evenly(trains, share * need) for trains, need in groups]
        candidates = list(dict.fromkeys(own for own in self._candidates() if own.duration <= self._longest))
        chosen = most_informative(self._fit, list(chain(*fixed)), candidates, self._goals(), int(shots))
        return [
            own
            for group in (*fixed, *([request] for request in chosen))
            for own in _in_pieces(group, _T1_PIECE * shots)
        ]

    @property
    def all_agree(self) -> bool:
        return self._found.explains and not self._data.disagreements

    @property
    def flipped_share(self) -> float:
        """The share of an echo's decay, at the least, from flips that go up as often as down."""
        settled = self._fit.estimate({"ladder.equilibrium": 1})
        return (
            (1 - settled.value - _CLEAR * settled.stderr)
            * self._fit.noise.static("relaxation")
            * self._echo
            / 2
        )

    def axes(self, shots: int, budget: Budget) -> list[Request]:
        """The design of `axes`, about T2 long and with these shots in all. Empty if they are too few."""
        cycle = on_grid(np.clip(self._echo / 8, *_AXES_WIDTHS * self._trains.width), budget.limits)
        repetitions = int(min(max(self._echo / cycle, 2), self._longest / cycle, caps.REPETITIONS))
        requests = axes_requests(cycle, repetitions, USUAL_HARMONICS, 1, budget) if repetitions else []
        each_setting = shots // shots_of_round(requests) if requests else 0
        enough = each_setting * self._look.contrast.value**2 >= _FEWEST_AXES_SHOTS
        return [replace(request, shots=each_setting) for request in requests] if enough else []

    def _time(self, pulses: int, rough: Decay) -> float:
        with suppress(InputError):
            return min(self._model.t2(pulses).value, self._longest)
        return rough.time_or_longest

    def _background(self, omega: Floats) -> Floats:
        noise = self._fit.noise
        return np.exp(noise.backgrounds[0].spline.basis(omega) @ noise.values[noise.background_slice()])

    def _decay_rate(self, omega: Floats, kind: str = "cpmg") -> Floats:
        """Of long trains of this kind, from the background, T1 and the drive's own loss."""
        noise = self._fit.noise
        rate = 2 * self._background(omega) + noise.static("relaxation") / 2
        for errors in noise.all(PulseErrors):
            flips, lock = omega / np.pi * (3 if kind == "triple" else 1), kind == "lock"
            rate = rate + errors.exposures(flips * (not lock), flips * lock, omega) @ noise.values_of(errors)
        return rate

    def _frequencies(self, shift: float = 0.0) -> Floats:
        low, high = np.log([min(np.pi / self._echo, self._rabi / 4), _HIGHEST_LOCK * self._rabi])
        step = np.log(_FREQUENCY_STEP)
        return np.exp(np.arange(low + shift * step, high, step))

    def _train(self, kind: str, omega: float, exponent: float) -> Iterator[PulseSequence]:
        """The train of this kind that decays by about this much, if there is one."""
        length = min(exponent / self._decay_rate(np.array([omega]), kind)[0], self._reach)
        if kind != "lock":
            yield from self._cpmg(omega, length, kind)
        elif self._data.rms_detuning < _LARGEST_TILT * omega and (lock := self._trains.lock(omega, length)):
            yield from [lock] if lock.duration < _LONGEST_LOCK * length else []

    def _cpmg(self, omega: float, length: float, kind: str = "cpmg") -> Iterator[PulseSequence]:
        if omega * CLOSEST < self._rabi / 2 and (train := self._trains.cpmg(kind, np.pi / omega, length)):
            yield train

    def _cross_checks(self) -> Iterator[tuple[list[PulseSequence], float]]:
        """Groups of trains that are measured side by side, each with its need for shots.

        Each octave gets a train that is not plain CPMG, and one that is. The kinds take turns from round to
        round and from octave to octave. The densest train of π, −π, π gives the pulse error.
        """
        omegas = self._frequencies(self._number * 0.382 % 1)[::-_STEPS_PER_OCTAVE]
        for index, omega in enumerate(omegas[omegas * CLOSEST < self._rabi / 2]):
            kinds = np.roll(_OTHER_WAYS, self._number + index).tolist()
            trains = (train for kind in kinds for train in self._train(kind, omega, 1.0))
            if train := next((own for own in trains if self._is_telling(own, omega)), None):
                # A band that T1 or the pulses' loss hides in part needs more shots for the same error.
                hidden = self._decay_rate(at := np.array([omega]), train.purpose.kind or "") / (
                    2 * self._background(at)
                )
                yield self._beside_cpmg(train), min(hidden[0] ** 2, _MOST_NEEDED)
        for train in self._train("triple", np.pi / (_DENSEST_TRIPLE * self._trains.width), 1.2):
            lost = 2 * train.repetitions * max(self._data.pulse_error, _LEAST_PULSE_ERROR)
            yield self._beside_cpmg(train), min(lost**-2, 3 * _MOST_NEEDED)
        rate = self._fit.noise.static("relaxation")
        if "relaxation" not in self._fit.noise.held and rate * self._echo > _T1_MATTERS:
            for train in self._trains.decays("t1", [min(_T1_WAIT / rate, self._look.t1.longest)]):
                yield [train], _T1_NEED * rate * self._echo

    def _beside_cpmg(self, train: PulseSequence) -> list[PulseSequence]:
        return [train, *self._cpmg(band_of(as_point(train))[0], train.duration)]

    def _is_telling(self, train: PulseSequence, omega: float) -> bool:
        """Whether a train decays enough to check a band by, and static errors alone would hardly harm it."""
        kind, data = train.purpose.kind or "", self._data
        detunings = data.rms_detuning * np.array([-1.5, -1, -0.3, 0.3, 1, 1.5])
        gains = 1 + data.drive.error + data.drive.spread * np.array([0, 1.5, -1.5, 1, -1, 0])
        is_long = train.duration * self._decay_rate(np.array([omega]), kind)[0] > _LEAST_EXPONENT
        return bool(is_long and survival([as_point(train)], detunings, gains)[0] > _LEAST_SURVIVAL)

    def _candidates(self) -> Iterator[PulseSequence]:
        trains, noise = self._trains, self._fit.noise
        yield from trains.decays("ramsey", self._in_phase(self._star * np.array([0.3, 0.6, 0.9, 1.2])))
        yield from trains.decays("echo", self._echo * np.array([0.4, 0.7, 1.0, 1.3]))
        if "relaxation" not in noise.held:
            # A wait far past the longest train says no more of its T1 share, and takes long.
            wait = min(1 / (noise.static("relaxation") + 1e-30), self._look.t1.longest)
            yield from (train for kind in ("t1", "ground") for train in trains.decays(kind, [wait, 2 * wait]))
        for omega in self._frequencies(self._number * 0.382 % 1):
            for exponent in _EXPONENTS:
                yield from self._train("cpmg", omega, exponent)
            if omega * self._trains.width > _LOSS_MATTERS:
                yield from (*self._train("triple", omega, 1.0), *self._train("lock", omega, 1.0))
        for index in self._followed():
            center, fwhm, weight = noise.line(index)
            # A matched train of length T loses (2/π)³·weight·T² to a narrow line.
            longest = min(1 / self._decay_rate(np.array([center]))[0], self._reach)
            for length in {min(2 / np.sqrt(weight), longest), min(5 / np.sqrt(weight), longest), longest}:
                for shift in (-0.6, -0.3, 0.0, 0.3, 0.6):
                    if (omega := center + shift * np.hypot(fwhm, 2 * np.pi / length)) > 0:
                        yield from self._cpmg(omega, length)

    def _in_phase(self, times: Floats) -> Floats:
        """The nearest times at which hyperfine lines add up again."""
        if not self._data.multiplet:
            return times
        period = 2 * np.pi / self._fit.estimate({"ladder.hyperfine_splitting": 1}).value
        return np.maximum(np.round(times / period), 1) * period

    def _followed(self) -> list[int]:
        return sorted(range(len(self._found.support)), key=lambda index: -self._found.support[index])[
            :_MOST_FOLLOWED
        ]

    def _telling(self) -> Iterator[PulseSequence]:
        """Trains that tell one kind of noise from another, which no variance of a parameter asks for.

        At an exponent of 3 a tone or a spin has reversed the signal, and Gaussian noise has only ended it.
        So has a fluctuator in a Ramsey train of 2.4·T2*. XY8 does not feel a line on x where CPMG does.
        """
        yield from self._trains.decays("ramsey", self._in_phase(np.array([2.4 * self._star])))
        if multiplet := self._data.multiplet:
            # Only the flank of a beat tells its frequency.
            flank = (
                self._in_phase(np.array([0.5 * self._star]))
                + np.pi / (multiplet.lines - 1) / multiplet.splitting
            )
            yield from self._trains.decays("ramsey", flank)
        lines = [self._fit.noise.line(index) for index in self._followed()]
        for center, _, weight in lines:
            longest = 1 / self._decay_rate(np.array([center]))[0]
            trains = self._cpmg(center, min(2 / np.sqrt(weight), longest), "xy")
            yield from (train for train in trains if self._is_telling(train, center))
        lines += [
            alternative.noise.line(index)
            for index, alternatives in enumerate(self._found.aliases)
            for alternative in alternatives
        ]
        for center, _, weight in lines:
            yield from self._cpmg(
                center, min(3.4 / np.sqrt(weight), 1.3 / self._decay_rate(np.array([center]))[0])
            )

    def _goals(self) -> Goals:
        fit, noise, omega = self._fit, self._fit.noise, self._frequencies()
        covariance, part = design_covariance(fit), noise.background_slice()
        of_spectrum = np.zeros((len(omega), len(fit.values)))
        of_spectrum[:, part] = noise.backgrounds[0].spline.basis(omega)
        inside = (omega * self._echo > 2 * np.pi) & (omega < MAIN_BAND * self._rabi)
        share = 2 * self._background(omega) / self._decay_rate(omega)
        weights = np.where(inside, 1, _OUTSIDE) * np.minimum(share / _HIDDEN, 1) ** 2 / max(inside.sum(), 4)
        rows = [of_spectrum * np.sqrt(weights)[:, None]]
        for pulses, time in enumerate((self._star, self._echo)):
            coherence, jacobian = self._model.decay_response(pulses, np.array([time])).coherence(noise)
            rows.append(
                np.pad(jacobian() / max(coherence[0], 0.1), ((0, 0), (0, len(fit.nuisance))))
                * np.sqrt(_TIMES)
            )
        unit, rate = np.eye(len(fit.values)), noise.static("relaxation")
        if self._look.t1.time and rate > 0:
            rows.append(unit[[STATIC_PARAMETERS.index("relaxation")]] * np.sqrt(_TIMES) / rate)
        for index in self._followed():
            center, fwhm, _ = noise.line(index)
            scales = [1 / min(np.hypot(fwhm, self._data.typical_resolution), center / 20), 0.1, 1]
            rows.append(unit[noise.line_slice(index)] * np.sqrt(_LINES) * np.array(scales)[:, None])
        return Goals(np.vstack(rows), covariance)


def _in_pieces(group: list[Request], most: float) -> list[list[Request]]:
    """T1 is followed through a round. Its pieces differ in their shots, or they would share one job."""
    if (request := group[0]).sequence.purpose.kind != "t1":
        return [group]
    count = int(np.clip(np.ceil(request.shots / most), 1, _MOST_PIECES))
    shots = request.shots // count
    return [[replace(request, shots=shots - index * (shots > 20 * count))] for index in range(count)]
