"""A few seconds of shots that show whether a lab's function plays what it is given.

No test assumes a good qubit. A fault must be both large and significant, and a test that could not have
shown one says so.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ccqns_drivers.function.caller import Caller
from ccqns_drivers.function.program import PulseProgram, joined
from ccqns_lab.control.bounds import on_grid, shortest_width
from ccqns_lab.control.sequence import Pulse, PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.options import DriveLimits

OFFSET = "drive_offset_hz"
"""The keyword by which a function offers to raise the drive's frequency."""

_SIGMAS = 5.0
# Shots a program at full contrast, for errors of 3%, and the fewest and the most that are taken.
_USUAL_SHOTS, _FEWEST_SHOTS, _MOST_SHOTS = 256, 8, 1 << 18
# The analysis fits an error of the amplitude of a few per cent. These are slips of a unit or a calibration.
_AREA_TOLERANCE, _PHASE_TOLERANCE, _CLOCK_TOLERANCE = 0.1, 0.2, 0.2
# In half turns. The small ones show a drive that is many times too strong.
_AREAS = np.array([0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1, 1.5, 2, 2.5, 3])
_PHASES = np.pi * np.array([0, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1, 1.25, 1.5, 1.75])
_QUADRATURES = np.pi * np.array([0, 0.5, 1, 1.5])
# Waits grow tenfold, in widths of a π pulse. Once a Ramsey fringe has gone, T1 is sought for two more steps.
_WAITS, _STEPS_PAST_DEPHASING = 10 ** np.arange(1, 6), 2
# A stack that needs so many seconds more for one wait than for none is not given one ten times as long.
_SLOW_CALLS = 3.0
# A share of the contrast that a wrong timing takes away, and no ordinary imperfection does.
_LARGE = 0.3
# A readout that counts photons has little contrast, but more than this share of its mean.
_FAINTEST = 0.15

Step = tuple[float, float] | float
"""A pulse's area and phase, or a wait in seconds."""


class Finding(NamedTuple):
    name: str
    verdict: Literal["pass", "fail", "skipped"]
    message: str


class _OutOfTime(Exception):
    pass


class Probe:
    """Plays test programs within a number of seconds. `rep_delay` is None until it is known."""

    def __init__(self, caller: Caller, limits: DriveLimits, seconds: float, rep_delay: float | None) -> None:
        self.caller, self.limits, self.seconds, self.rep_delay = caller, limits, seconds, rep_delay
        self.width, self.call_seconds = shortest_width(math.pi, limits), 0.0
        self._playing, self._shots = 0.0, 0

    @property
    def spent(self) -> float:
        return self._playing + self._shots * (self.rep_delay or 0.0)

    def time_the_shots(self, qubits: Sequence[int]) -> None:
        """Find how long a call takes, and if need be the `rep_delay`, which each further shot adds."""
        idle, calls, shots = joined([PulseProgram((), qubit) for qubit in qubits]), list[float](), 1
        is_known, slope = self.rep_delay is not None, 0.0
        while self._shots + shots <= min(0.4 * self.seconds / (self.rep_delay or slope or 1e-300), 1 << 15):
            began, self._shots = time.perf_counter(), self._shots + shots
            self.caller.play([idle], shots, slope)
            calls.append(time.perf_counter() - began)
            self.call_seconds = min(calls)
            slope = (calls[-1] - min(calls)) / max(shots - 1, 1)
            # A first call may be slow for reasons of its own, and later ones jitter by some milliseconds.
            if len(calls) > 1 and (is_known or (shots > 16 and calls[-1] > 2 * min(calls) + 0.1)):
                break
            shots *= 4
        self.rep_delay = self.rep_delay if is_known else slope

    def program(self, steps: Sequence[Step], qubit: int) -> PulseProgram:
        pulses, now = [], 0.0
        for step in steps:
            if isinstance(step, tuple):
                count = math.ceil(abs(step[0]) / math.pi - 1e-9)
                pulses += [
                    Pulse(now + k * self.width, step[0] / count, self.width, step[1]) for k in range(count)
                ]
                now += count * self.width
            elif step:
                now += on_grid(step, self.limits)
        return PulseProgram((PulseSequence("self_test", now, 1, tuple(pulses)),) if now else (), qubit)

    def ones(
        self,
        tests: Sequence[Sequence[Step]],
        qubit: int,
        qubits: Sequence[int],
        shots: float,
        **keywords: float,
    ) -> tuple[Floats, int]:
        """The share of ones of one qubit under each test while the others wait, and the shots of each.

        No call takes more than a third of the time left.
        """
        own = [self.program(steps, qubit) for steps in tests]
        programs = [
            joined([part if other == qubit else self.program([part.duration], other) for other in qubits])
            for part in own
        ]
        playing, rep_delay = sum(program.duration for program in programs), self.rep_delay or 0.0
        affordable = (self.seconds - self.spent) / 3 / (playing + len(programs) * rep_delay or 1e-300)
        if (shots := int(min(shots, affordable, _MOST_SHOTS))) < _FEWEST_SHOTS:
            raise _OutOfTime
        self._playing, self._shots = self._playing + shots * playing, self._shots + shots * len(programs)
        readings = self.caller.play(programs, shots, rep_delay, **keywords)
        return np.array([reading.ones[qubits.index(qubit)] for reading in readings]) / shots, shots


class SelfTest:
    """Of one of the `qubits`. `detuning_hz` is its frequency less the drive's, if the user knows that."""

    def __init__(self, probe: Probe, qubit: int, qubits: Sequence[int], detuning_hz: float | None) -> None:
        self._probe, self._qubit, self._qubits, self._detuning = probe, qubit, qubits, detuning_hz
        self._ground, self._contrast, self._variance, self._shots = 0.0, 1.0, 0.25, float(_USUAL_SHOTS)
        self._areas = Finding("areas", "skipped", "")
        self._coherent_wait = 0.0

    def findings(self) -> Iterator[Finding]:
        """Each test relies on those before it, so the first fault is the last finding."""
        tests: dict[str, Callable[[], Finding]] = {
            "readout": self._readout,
            "areas": lambda: self._areas,
            "phase": self._phase,
            "timing": self._timing,
            "handedness": self._handedness,
        }
        names = list(tests)
        for place, test in enumerate(tests.values()):
            try:
                finding = test()
            except _OutOfTime:
                yield from (Finding(name, "skipped", "The test's time ran out.") for name in names[place:])
                return
            yield finding
            if finding.verdict == "fail" or finding[:2] == ("readout", "skipped"):
                return

    def _excited(self, tests: Sequence[Sequence[Step]], **keywords: float) -> tuple[Floats, float]:
        """The excited state's population after each test, and its standard error."""
        ones, shots = self._probe.ones(tests, self._qubit, self._qubits, self._shots, **keywords)
        return (ones - self._ground) / self._contrast, math.sqrt(self._variance / shots) / self._contrast

    def _readout(self) -> Finding:
        """A Rabi oscillation, which also shows the areas. Shots are added until its contrast is plain."""
        tests, total, shots = [[(area * math.pi, 0.0)] if area else [] for area in _AREAS], 0, _USUAL_SHOTS
        counts, scales, error = np.zeros(len(_AREAS)), np.geomspace(0.1, 8, 1000), math.inf
        shapes = np.sin(np.outer(scales, _AREAS) * np.pi / 2) ** 2
        while True:
            try:
                ones, taken = self._probe.ones(tests, self._qubit, self._qubits, shots)
            except _OutOfTime:
                if not total:
                    raise
                break
            counts, total = counts + ones * taken, total + taken
            mean = (counts.sum() + 1) / (total * len(counts) + 2)
            self._variance = mean * (1 - mean)
            error = math.sqrt(self._variance / total)
            best, self._ground, self._contrast, misfits = _best_shape(shapes, counts / total)
            if abs(self._contrast) * shapes[best].std() > 6 * error or taken < shots:
                break
            shots *= 4
        signal = abs(self._contrast) * shapes[best].std() * math.sqrt(len(counts))
        # The scale was searched for, so chance alone gives up to about four errors.
        if signal < (_SIGMAS + 1) * error:
            least, is_stuck = _SIGMAS * error, not np.ptp(counts) and total >= _USUAL_SHOTS
            if least > _FAINTEST * min(mean, 1 - mean) and not is_stuck:
                return Finding(
                    "readout",
                    "skipped",
                    f"The pulses change the readings by less than {min(least, 1):.1%}. The readout is "
                    "faint, or the drive does not reach the qubit.",
                )
            return Finding(
                "readout",
                "fail",
                f"The readings do not depend on the pulses: {mean:.1%} are 1 whatever is played, with no "
                f"contrast above {least:.1%}. The readout is random or stuck, or the drive does "
                "not reach the qubit.",
            )
        levels = f"the ground state reads 1 in {self._ground:.1%} of the shots, and the excited state in"
        levels += f" {self._ground + self._contrast:.1%}"
        if self._contrast < 0:
            return Finding("readout", "fail", f"The readout is reversed: {levels}. Exchange 0 and 1.")
        self._shots = max(_USUAL_SHOTS * 4 * self._variance / self._contrast**2, _USUAL_SHOTS)
        self._areas = _judged_areas(scales, misfits / error**2)
        return Finding("readout", "pass", f"{levels.capitalize()}.")

    def _phase(self) -> Finding:
        """Two quarter turns, of which the second has a phase or the opposite sign."""
        quarter = (math.pi / 2, 0.0)
        tests = [[quarter, (math.pi / 2, phase)] for phase in _PHASES] + [[quarter, (-math.pi / 2, 0.0)]]
        excited, error = self._excited(tests)
        fringe, undone = excited[:-1], excited[-1]
        if _SIGMAS * error > 0.5:
            raise _OutOfTime
        if fringe.min() > 0.5 and np.ptp(fringe) < _LARGE + 2 * _SIGMAS * error and fringe.mean() > 0.75:
            return Finding(
                "phase",
                "fail",
                "The phase is ignored, or is taken for degrees: all pulses turn about one axis.",
            )
        if undone - fringe[list(_PHASES).index(np.pi)] > max(0.5, _SIGMAS * error * math.sqrt(2)) and (
            _phase_scale(fringe, error) is None
        ):
            return Finding("phase", "fail", "The sign of the area is ignored: −π/2 does not undo π/2.")
        if (scale := _phase_scale(fringe, error)) is not None:
            return Finding(
                "phase",
                "fail",
                f"The phase turns the axis {scale:.2g} times as far as it should. It is in radians.",
            )
        return Finding("phase", "pass", "The axis follows the phase, and the sign of the area.")

    def _timing(self) -> Finding:
        """A wait must do the same before a pulse, between two, and after the last."""
        flip, there_and_back = (math.pi, 0.0), [(math.pi / 2, 0.0), (-math.pi / 2, 0.0)]
        longest, reached = self._probe.limits.max_duration or math.inf, 0.0
        took: list[float] = []
        first, steps_left, has_changed = None, _STEPS_PAST_DEPHASING, False
        for wait in (0.0, *(wait for wait in self._probe.width * _WAITS if wait < longest / 2)):
            tests: list[Sequence[Step]] = [[wait], [wait, flip], [flip, wait], [flip, wait, *there_and_back]]
            began = time.perf_counter()
            try:
                excited, error = self._excited([*tests, *self._ramsey(wait)])
            except _OutOfTime:
                if not reached:
                    raise
                break
            first, took = excited if first is None else first, [*took, time.perf_counter() - began]
            (rest, late, early, followed), reached = excited[:4] - first[:4], wait
            large = max(_LARGE, 2 * _SIGMAS * error)
            if late + rest < -large:
                return Finding(
                    "timing",
                    "fail",
                    f"The pulses' starts are ignored: a π pulse {wait * 1e6:.3g} µs into a shot decays as if "
                    "it came first.",
                )
            if abs(early - followed) > large:
                fault = "The qubit is read after its last pulse, and not at `program.duration`"
                fault = fault if early > followed else "The waits between pulses are not played"
                return Finding(
                    "timing", "fail", f"{fault}: a wait of {wait * 1e6:.3g} µs does not always count."
                )
            if followed < -large:
                return Finding("timing", "pass", "A wait counts alike before, between and after the pulses.")
            now, then = _bloch(excited[4:]), _bloch(first[4:])
            has_changed |= abs(now - then) > large
            if abs(now) > abs(then) / 2 and steps_left == _STEPS_PAST_DEPHASING:
                self._coherent_wait = wait
            elif (steps_left := steps_left - 1) < 0:
                break
            if took[-1] - took[0] > _SLOW_CALLS:
                break
        seen = (
            "Waits between pulses count, but the qubit did not relax" if has_changed else "No decay was seen"
        )
        return Finding("timing", "skipped", f"{seen} within {reached * 1e6:.4g} µs.")

    def _handedness(self) -> Finding:
        """No reading along z tells pulses from their mirror image. It takes a detuning of known sign."""
        can_offset, width = OFFSET in self._probe.caller.parameters, self._probe.width
        if not (can_offset or self._detuning):
            return Finding(
                "handedness",
                "skipped",
                f"A reversed phase shows only with the keyword `{OFFSET}`, or a known `detuning_hz`.",
            )
        # The clock's rate is refined from a small angle, which no factor up to 8 can wrap.
        rate, error = 1.0, math.inf
        is_fine = can_offset and self._coherent_wait > 5 * width
        for angle in (math.pi / 8, math.pi / 2, 2 * math.pi)[: 2 + is_fine]:
            if can_offset:
                wait = min(self._coherent_wait, 100 * width)
                offset = angle / (2 * math.tau * (wait + width))
                tests = [(wait, {OFFSET: sign * offset}) for sign in (-1, 1)]
            else:
                detuning = self._detuning or 0.0
                wait, angle = angle / math.tau / abs(detuning), -math.copysign(angle, detuning)
                tests = [(0.0, {}), (wait, {})]
            fringes = [self._excited(self._ramsey(own), **keywords) for own, keywords in tests]
            before, after = (_bloch(excited) for excited, _ in fringes)
            spread = 2 * max(own for _, own in fringes) / (min(abs(before), abs(after)) + 1e-9)
            if abs(angle) > math.pi and _SIGMAS * error * abs(angle) > 1.5 * math.pi:
                break
            expected = rate * angle if error < 1 else 0.0
            turned = expected + math.remainder(np.angle(after * before.conjugate()) - expected, math.tau)
            rate, error = turned / angle, spread / abs(angle)
        if abs(rate) < _SIGMAS * error:
            if 1 - abs(rate) < _SIGMAS * error:
                return Finding("handedness", "skipped", "The qubit's fringe is too faint to tell.")
            source = f"`{OFFSET}` does not move the drive" if can_offset else "The qubit is not so detuned"
            return Finding(
                "handedness", "fail", f"{source}, or the waits are not played: its fringe stands still."
            )
        if rate < 0:
            return Finding(
                "handedness",
                "fail",
                "The phase is reversed: the qubit precesses the wrong way. Phase 0 must turn about y, "
                "and π/2 about x. Negate the phase, or Q.",
            )
        if wait > 5 * width and abs(rate - 1) > max(_CLOCK_TOLERANCE / (1 + is_fine), _SIGMAS * error):
            return Finding(
                "timing", "fail", f"Waits last {rate:.2g} times as long as they should, by the fringe."
            )
        return Finding(
            "handedness",
            "pass",
            f"The qubit precesses the right way, at {rate:.2f} ± {error:.2f} of the rate.",
        )

    @staticmethod
    def _ramsey(wait: float) -> list[Sequence[Step]]:
        return [[(math.pi / 2, 0.0), wait, (math.pi / 2, phase)] for phase in _QUADRATURES]


def _bloch(excited: Floats) -> complex:
    """x + iy before the second pulse of a Ramsey train, from its four `_QUADRATURES`."""
    return complex(excited[0] - excited[2], excited[3] - excited[1])


def _best_shape(shapes: Floats, values: Floats) -> tuple[int, float, float, Floats]:
    """The row for which offset + size·row fits best, that offset and size, and each row's squared misfit."""
    centred, deviations = shapes - shapes.mean(axis=1, keepdims=True), values - values.mean()
    sizes = centred @ deviations / (centred**2).sum(axis=1)
    misfits = ((deviations - sizes[:, None] * centred) ** 2).sum(axis=1)
    best = int(misfits.argmin())
    return best, float(values.mean() - sizes[best] * shapes[best].mean()), float(sizes[best]), misfits


def _judged_areas(scales: Floats, chi_squared: Floats) -> Finding:
    scale, excess = scales[chi_squared.argmin()], chi_squared - chi_squared.min()
    if excess[np.abs(scales - 1) <= _AREA_TOLERANCE].min() > _SIGMAS**2:
        return Finding(
            "areas",
            "fail",
            f"The areas are wrong: pulses turn the qubit {scale:.2g} times as far as they should, or the "
            "drive is far from resonance. An area is the angle in radians, and a pulse peaks at "
            "2·area/width.",
        )
    return Finding("areas", "pass", f"Pulses turn the qubit by {scale:.2f} of their area.")


def _phase_scale(fringe: Floats, error: float) -> float | None:
    """By how much the phase is multiplied, if that is clearly not 1. A detuning may shift the fringe."""
    scales = np.geomspace(0.25, 7, 400)
    angles = np.outer(scales, _PHASES)
    basis = np.stack([np.cos(angles), np.sin(angles), np.ones_like(angles)], axis=-1)
    fitted = basis @ np.linalg.pinv(basis) @ fringe
    chi_squared = ((fitted - fringe) ** 2).sum(axis=1) / error**2
    is_off = chi_squared[np.abs(scales - 1) <= _PHASE_TOLERANCE].min() - chi_squared.min() > _SIGMAS**2
    return float(scales[chi_squared.argmin()]) if is_off else None
