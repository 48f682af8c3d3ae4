"""Following a qubit: each point is measured at the waits that the points before it call for.

A point's values come from its own shots and the recent SPAM calibration alone. What is known only picks the
waits, so no value lags behind a jump, and the errors of neighbours are independent. arXiv:2506.09576 adapts
the wait for T1 in a like way.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ccqns_lab.control.ladder import flip_train, free_train
from ccqns_lab.control.purpose import Purpose
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import REFERENCE, Setting
from ccqns_lab.core.options import DriveLimits
from ccqns_lab.core.records import Estimate

USUAL_SHOTS = 500
LONGEST = 10e-3
"""The longest wait in seconds, unless the limits give another."""

_GROUND, _EXCITED, _X, _Y, _LOCKED = (
    Setting(*own.split()) for own in ("z+ z", "z- z", "x+ x", "x+ y", "y+ y")
)
# Waits lie on a ladder with so many rungs to an octave, so that a backend can keep what it has compiled.
_SHORTEST, _RUNGS, _FIRST_T1 = 100e-9, 4, 30e-6
_MOST_PULSES = 2048
# Calibration is measured at every so many points, and pooled over the last few. It takes a fifth of the shots
# when only T1 is followed.
_CALIBRATE_EVERY, _FEWEST_POOLED, _MOST_POOLED = 12, 3, 6
# In standard errors: a calibration that has changed, a value that surprises, and a signal that can be read.
_CHANGED, _SURPRISE, _READABLE = 3.5, 3.0, 2.5
# A poor readout gets up to so many times the usual shots.
_MOST_DOUBLINGS = 8
_EXPONENTS = np.linspace(0.6, 1.6, 11)
_MEMORY = 0.7
# Ramsey says most at a remaining coherence near 0.6. A second wait, so many rungs shorter, counts its turns.
_FRESH, _FULL, _FADED = 0.88, 0.72, 0.5
_CHECK_RUNGS = (8, 11, 9, 10)
# In standard errors of the shorter wait. The pulses' own length adds a little to each phase.
_PHASES_AGREE, _RECOUNT_EVERY = 6.0, 48


class Probe(NamedTuple):
    """A train, or None for the SPAM calibration, and the settings in which to measure it."""

    sequence: PulseSequence | None
    settings: tuple[Setting, ...]


class Reading(NamedTuple):
    """The counts of one setting, after a train that lasted `duration` seconds."""

    sequence: str
    setting: Setting
    shots: int
    ones: int
    duration: float


def band_key(hertz: float) -> str:
    return f"re_s_plus_at_{hertz:.6g}hz_per_s"


def _share(readings: Sequence[Reading]) -> Estimate:
    """Of ones. Its error stays open at 0 and 1."""
    shots, ones = sum(own.shots for own in readings), sum(own.ones for own in readings)
    smooth = (ones + 1) / (shots + 2)
    return Estimate(ones / shots, math.sqrt(smooth * (1 - smooth) / shots))


def _left(read: Estimate, start: Estimate, end: Estimate) -> Estimate:
    """How much of the way from `end` to `start` a reading lies."""
    span = start.value - end.value or 1e-12
    left = (read.value - end.value) / span
    return Estimate(left, math.hypot(read.stderr, left * start.stderr, (1 - left) * end.stderr) / abs(span))


def _name(kind: str, number: int) -> str:
    return Purpose("auto", 0, kind).name(number)


class _Decay:
    """One decay rate, from one wait a point."""

    def __init__(self, time: float) -> None:
        self.time, self.is_known, self.is_surprised = time, False, False

    def wait(self, start: float, end: float, overhead: float) -> float:
        """The one with the most Fisher information for each second, between these shares of ones."""
        left = np.exp(-_EXPONENTS)
        ones = np.clip(end + (start - end) * left, 0.01, 0.99)
        worth = (_EXPONENTS * left) ** 2 / (ones * (1 - ones)) / (_EXPONENTS * self.time + overhead)
        return float(_EXPONENTS[worth.argmax()] * self.time)

    def update(self, left: Estimate, duration: float) -> Estimate | None:
        """The rate, unless the signal is all gone or all there."""
        is_gone = left.value < _READABLE * left.stderr
        if is_gone or 1 - left.value < 2 * _READABLE * left.stderr:
            self.time = duration / 4 if is_gone else 3 * duration
            self.is_known, self.is_surprised = False, self.is_known
            return None
        rate = Estimate(-math.log(left.value) / duration, left.stderr / left.value / duration)
        self.is_surprised = abs(rate.value - 1 / self.time) > _SURPRISE * rate.stderr
        memory = _MEMORY * (self.is_known and not self.is_surprised)
        self.time, self.is_known = self.time**memory / rate.value ** (1 - memory), True
        return rate


class _Frequency:
    """The detuning, from the phase of Ramsey's Bloch vector.

    A jump by whole turns can pass for a small one. So a point that surprises gives no value, and the next
    counts the turns anew, over waits from the shortest up.
    """

    def __init__(self, top: int) -> None:
        self._rung, self._top, self._detuning = 0, top, 0.0
        self._recounts, self._points, self._usual_move = False, 0, 0.0

    @property
    def rungs(self) -> list[int]:
        """Of the next point's waits."""
        check = self._rung - _CHECK_RUNGS[self._points % len(_CHECK_RUNGS)]
        shorter = {0, *range(self._rung, 0, -_CHECK_RUNGS[0])} if self._recounts else {max(check, 0)}
        return sorted({*shorter, self._rung})

    def update(self, vectors: Sequence[tuple[float, complex, float]]) -> Estimate | None:
        """From the wait, x + iy and its error, at each of the `rungs`."""
        found, detuning, has_recounted = list[Estimate](), self._detuning, self._recounts
        self._points, self._recounts = self._points + 1, True
        for wait, vector, error in vectors:
            # A detuning Δ turns x towards −y, at 2πΔ.
            move = -float(np.angle(vector * np.exp(1j * math.tau * detuning * wait))) / (math.tau * wait)
            if abs(vector) < 4 * error or (found and abs(move) > found[-1].stderr * _PHASES_AGREE):
                self._rung = max(self._rung - (_RUNGS if has_recounted else 0), 0)
                return None
            detuning += move
            found.append(Estimate(detuning, error / abs(vector) / (math.tau * wait), "Hz"))
        length, before, move = abs(vectors[-1][1]), self._rung, abs(detuning - self._detuning)
        step = _RUNGS if length > _FRESH else 1 if length > _FULL else -1 if length < _FADED else 0
        self._rung, self._detuning = min(max(before + step, 0), self._top), detuning
        surprises = move > _SURPRISE * max(2 * found[-1].stderr, self._usual_move)
        self._usual_move += (1 - _MEMORY) * (min(move, 1 / vectors[-1][0]) - self._usual_move)
        self._recounts = surprises or not self._points % _RECOUNT_EVERY
        # While the wait still doubles, a value is far worse than the next will be.
        return found[-1] if (has_recounted or not surprises) and self._rung - before < _RUNGS else None


class Tracker:
    """Plans each point, and reads its values. Its state follows from the readings alone.

    Args:
        bands: The frequencies, in Hz, at which CPMG follows Re S̃⁽⁺⁾.
        shots: For each setting. By default a poor readout gets more.
    """

    def __init__(
        self, limits: DriveLimits, *, t1: bool, frequency: bool, bands: Sequence[float], shots: int | None
    ) -> None:
        if not (t1 or frequency or bands):
            raise InputError("The monitor must follow T1, the frequency or a band, but is given none.")
        self._limits, self._shots, self.longest = limits, shots, limits.max_duration or LONGEST
        self._top = max(int(_RUNGS * math.log2(self.longest / _SHORTEST)), 0)
        self._t1 = _Decay(_FIRST_T1) if t1 else None
        self._frequency = _Frequency(self._top) if frequency else None
        self._bands = {hertz: _Decay(max(_FIRST_T1 / 3, 1 / hertz)) for hertz in bands}
        self._pool: deque[Mapping[str, Sequence[Reading]]] = deque(maxlen=_MOST_POOLED)
        self._levels: dict[str, Estimate] = {}
        self.points, self.calibrated_at, self.blind_points, self.is_recalibrated = 0, 0, 0, False
        self.quantities = ["t1_s"] * t1 + ["detuning_hz"] * frequency + [band_key(hertz) for hertz in bands]

    @property
    def has_contrast(self) -> bool:
        if not self._levels:
            return False
        ground, excited = self._levels["ground"], self._levels["excited"]
        return abs(excited.value - ground.value) > 8 * math.hypot(ground.stderr, excited.stderr)

    @property
    def common_share(self) -> float:
        """About how much of a value's error comes from the calibration. A probe reads ones near 30%."""
        return min(max(own.stderr for own in self._levels.values()) / math.sqrt(0.3 * 0.7 / self.shots), 1.0)

    @property
    def shots(self) -> int:
        if self._shots:
            return self._shots
        if not self.has_contrast:
            return USUAL_SHOTS << min(self.blind_points, _MOST_DOUBLINGS)
        contrast = abs(self._levels["excited"].value - self._levels["ground"].value)
        return USUAL_SHOTS << min(int(-2 * math.log2(contrast)), _MOST_DOUBLINGS)

    def plan(self, overhead: float) -> list[Probe]:
        """`overhead` is what a shot takes beside its train, in seconds."""
        decays = [*self._bands.values(), *filter(None, [self._t1])]
        is_due = len(self._pool) < _FEWEST_POOLED or self.points - self.calibrated_at >= _CALIBRATE_EVERY
        probes = []
        if is_due or not self.has_contrast or any(decay.is_surprised for decay in decays):
            probes.append(Probe(None, (_GROUND, _EXCITED)))
            # T1 decays to equilibrium, which a reset need not prepare.
            probes += (
                [Probe(self._free("ground", self._rung(3 * self._t1.time)), (_GROUND,))] if self._t1 else []
            )
        if not self.has_contrast:
            return probes
        ground, excited, floor = (self._levels[name].value for name in ("ground", "excited", "floor"))
        if self._t1:
            probes.append(
                Probe(self._free("t1", self._rung(self._t1.wait(excited, floor, overhead))), (_EXCITED,))
            )
        if self._frequency:
            probes += [Probe(self._free("ramsey", rung), (_X, _Y)) for rung in self._frequency.rungs]
        for hertz, decay in self._bands.items():
            wait = min(decay.wait(ground, (ground + excited) / 2, overhead), self.longest / 2 ** (1 / _RUNGS))
            probes.append(Probe(self.band_train(hertz, wait), (_LOCKED,)))
        return probes

    def band_train(self, hertz: float, duration: float) -> PulseSequence:
        rung = round(_RUNGS * math.log2(min(max(duration * hertz, 1), _MOST_PULSES / 2)))
        name = _name("cpmg", 1000 * list(self._bands).index(hertz) + rung)
        return flip_train(name, 2 * round(2 ** (rung / _RUNGS)), 1 / (2 * hertz), self._limits)

    def update(self, readings: Sequence[Reading]) -> dict[str, Estimate]:
        """The values of one point. Any of its readings may be missing."""
        by_name: dict[str, list[Reading]] = {}
        for reading in readings:
            by_name.setdefault(reading.sequence, []).append(reading)
        kinds: dict[str, list[list[Reading]]] = {}
        for name, own in by_name.items():
            kinds.setdefault(name.rpartition("_")[2], []).append(own)
        self._calibrate(by_name.get(REFERENCE, []), kinds.get("ground", [[]])[0])
        self.points += 1
        self.blind_points = 0 if self.has_contrast else self.blind_points + 1
        if not self.has_contrast:
            return {}
        ground, excited, floor = (self._levels[name] for name in ("ground", "excited", "floor"))
        middle = Estimate((ground.value + excited.value) / 2, math.hypot(ground.stderr, excited.stderr) / 2)
        values, relaxation = {}, None
        for own in kinds.get("t1", ()) if self._t1 else ():
            if self._t1 and (
                relaxation := self._t1.update(_left(_share(own), excited, floor), own[0].duration)
            ):
                values["t1_s"] = Estimate(1 / relaxation.value, relaxation.stderr / relaxation.value**2, "s")
        if self._frequency and (
            detuning := self._detuning(self._frequency, kinds.get("ramsey", []), ground, middle)
        ):
            values["detuning_hz"] = detuning
        # A T1 far beyond a band's decay takes nothing from it.
        for own in kinds.get("cpmg", ()):
            hertz, decay = list(self._bands.items())[int(own[0].sequence.split("_")[1]) // 1000]
            rate = decay.update(_left(_share(own), ground, middle), own[0].duration)
            if rate and (relaxation or not self._t1 or self._t1.time > self.longest):
                lost = relaxation or Estimate(0.0, 0.0)
                # The coherence decays at 2·Re S̃⁽⁺⁾ + 1/(2·T1).
                error = math.hypot(rate.stderr, lost.stderr / 2) / 2
                values[band_key(hertz)] = Estimate((rate.value - lost.value / 2) / 2, error, "1/s")
        return values

    @staticmethod
    def _detuning(
        frequency: _Frequency, trains: Sequence[Sequence[Reading]], ground: Estimate, middle: Estimate
    ) -> Estimate | None:
        vectors = []
        for own in sorted(trains, key=lambda own: own[0].duration):
            axes = [[reading for reading in own if reading.setting == setting] for setting in (_X, _Y)]
            if not all(axes):
                return None
            x, y = (_left(_share(axis), ground, middle) for axis in axes)
            # Only the error across the vector turns it.
            across = math.hypot(x.stderr * y.value, y.stderr * x.value) / (math.hypot(x.value, y.value) or 1)
            vectors.append((own[0].duration, complex(x.value, y.value), across or x.stderr))
        return frequency.update(vectors) if len(vectors) == len(frequency.rungs) else None

    def _calibrate(self, references: Sequence[Reading], floor: Sequence[Reading]) -> None:
        ground, excited = (
            [own for own in references if own.setting == setting] for setting in (_GROUND, _EXCITED)
        )
        self.is_recalibrated = False
        if not (ground and excited):
            return
        new = {"ground": ground, "excited": excited, "floor": floor or ground}
        for name, level in self._levels.items():
            share = _share(new[name])
            self.is_recalibrated |= abs(share.value - level.value) > _CHANGED * math.hypot(
                share.stderr, level.stderr
            )
        if self.is_recalibrated:
            self._pool.clear()
        self._pool.append(new)
        self._levels = {name: _share([row for own in self._pool for row in own[name]]) for name in new}
        self.calibrated_at = self.points

    def _rung(self, wait: float) -> int:
        return min(max(round(_RUNGS * math.log2(wait / _SHORTEST)), 0), self._top)

    def _free(self, kind: str, rung: int) -> PulseSequence:
        return free_train(_name(kind, rung), _SHORTEST * 2 ** (rung / _RUNGS), self._limits)
