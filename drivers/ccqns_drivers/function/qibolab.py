"""A qibolab platform as a lab's function. It reaches Quantum Machines, Qblox, Keysight and QICK."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ccqns_drivers.function.backend import FunctionBackend
from ccqns_drivers.function.program import PulseProgram, Shot, overlapping, sample_span, sampled
from ccqns_lab.control.sequence import Pulse
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits, tighter_limits

# In ns, the clock and the shortest pulse or wait of Quantum Machines, which suit the other instruments too.
_CLOCK, _SHORTEST = 4, 16
# Sequences in one execution. If one fails, those before it are kept.
_AT_ONCE = 32


class QibolabBackend(FunctionBackend):
    """Qubits of a qibolab platform. It connects at the first shot, and a `with` block disconnects it again.

    Pulses are scaled from each qubit's native RX90 or RX, take its DRAG coefficient, and never peak above it.
    The readout is the native MZ, whose discrimination must be calibrated. It needs the `qibolab` extra.

    Args:
        platform: A `qibolab.Platform`, or a name for `qibolab.create_platform`.
        qubits: The platform's names of this backend's qubits 0, 1, … By default all, in its order.
        limits: Any that are tighter than the native pulses and a clock of 4 ns give.
        options: As for `FunctionBackend`: `timeout`, `self_test_seconds` and `single_shots`.
    """

    def __init__(
        self,
        platform: Any,
        qubits: Sequence[Any] | None = None,
        *,
        limits: DriveLimits | None = None,
        **options: Any,
    ) -> None:
        try:
            import qibolab
        except ImportError as error:
            raise InputError(
                f"qibolab must be installed, but cannot be imported: {error}. Install ccqns-lab[qibolab]."
            ) from error
        self.platform = qibolab.create_platform(platform) if isinstance(platform, str) else platform
        if not (names := list(self.platform.qubits if qubits is None else qubits)):
            raise InputError("qubits must name at least one of the platform's, but is empty.")
        self._stack = stack = _Stack(self.platform, [_Line(self.platform, name) for name in names])
        native = DriveLimits(
            min_width=_SHORTEST / 1e9, grid=_CLOCK / 1e9, max_rabi=min(line.peak_rabi for line in stack.lines)
        )
        rep_delay = (
            self.platform.settings.relaxation_time + max(line.readout.duration for line in stack.lines)
        ) / 1e9
        super().__init__(
            stack.qibolab,
            limits=tighter_limits(native, limits),
            qubits=len(names),
            **{"rep_delay": rep_delay} | options,
        )

    def __exit__(self, *exception: object) -> None:
        if self._stack.has_connected:
            self._stack.has_connected = False
            self.platform.disconnect()


class _Stack:
    def __init__(self, platform: Any, lines: list[_Line]) -> None:
        self._platform, self.lines, self.has_connected = platform, lines, False

    def qibolab(
        self, programs: Sequence[Shot], shots: int, drive_offset_hz: float = 0.0
    ) -> Iterator[np.ndarray]:
        from qibolab import AcquisitionType, AveragingMode

        platform = self._platform
        if not platform.is_connected:
            self.has_connected = True
            platform.connect()
        for first in range(0, len(programs), _AT_ONCE):
            group = programs[first : first + _AT_ONCE]
            sequences, readouts = zip(*map(self._sequence, group), strict=True)
            drives = {self.lines[part.qubit].channel for program in group for part in program.parts}
            shifted = {
                drive: {"frequency": platform.config(drive).frequency + drive_offset_hz} for drive in drives
            }
            results = platform.execute(
                list(sequences),
                nshots=shots,
                acquisition_type=AcquisitionType.DISCRIMINATION,
                averaging_mode=AveragingMode.SINGLESHOT,
                updates=[shifted] if drive_offset_hz else [],
            )
            yield from (np.column_stack([results[readout] for readout in own]) for own in readouts)

    def _sequence(self, program: Shot) -> tuple[Any, list[Any]]:
        """Also the id of each qubit's acquisition."""
        from qibolab import PulseSequence

        drive, reading, ids = PulseSequence(), PulseSequence(), []
        for part in program.parts:
            line = self.lines[part.qubit]
            drive.extend((line.channel, element) for element in line.elements(part))
            reading += (own := line.readout.create_sequence())
            ids.append(own.acquisitions[0][1].id)
        return drive | reading if drive else reading, ids


class _Line:
    """One qubit's drive, calibrated by its native pulse."""

    def __init__(self, platform: Any, qubit: Any) -> None:
        if qubit not in platform.qubits:
            raise InputError(
                f"A qubit must be one of the platform's, {list(platform.qubits)}, but is {qubit!r}."
            )
        natives = platform.natives.single_qubit.get(qubit)
        if not (natives and natives.MZ and (natives.RX90 or natives.RX)):
            raise InputError(f"Qubit {qubit!r} must have the native gates MZ, and RX or RX90, but does not.")
        self.readout, self._rate = natives.MZ, platform.sampling_rate
        self.channel, native = (natives.RX90 or natives.RX)[0]
        if len(natives.RX90 or natives.RX) > 1 or not (envelope := native.i(self._rate)).sum():
            raise InputError(
                f"The native rotation of qubit {qubit!r} must be one pulse with an area, but is not."
            )
        angle = math.pi / 2 if natives.RX90 else math.pi
        self._full_scale_rabi = angle / (envelope.sum() / self._rate / 1e9)
        self.peak_rabi = float(np.abs(envelope).max() * abs(self._full_scale_rabi))
        self._drag = getattr(native.envelope, "beta", 0.0)
        # qibolab's driver for Quantum Machines waits one clock cycle longer than a delay says.
        modules = (
            kind.__module__
            for instrument in platform.instruments.values()
            for kind in type(instrument).__mro__
        )
        self._added_wait = _CLOCK * any(".instruments.qm." in module for module in modules)

    def elements(self, program: PulseProgram) -> Iterator[Any]:
        """Pulses and delays up to the readout. A wait too short for a delay joins the pulse before it."""
        from qibolab import Delay

        groups = list(overlapping(program.pulses, 1e9 / _CLOCK))
        spans = [[_CLOCK * tick for tick in sample_span(group, 1e9 / _CLOCK)] for group in groups]
        starts, now = [*(start for start, _ in spans), round(program.duration * 1e9)], 0
        for group, (start, end), following in zip(groups, spans, starts[1:], strict=True):
            if start - now >= _SHORTEST:
                yield Delay(duration=start - now - self._added_wait)
                now = start
            end = following if following - end < _SHORTEST else end
            yield self._pulse(group, now, end)
            now = end
        if starts[-1] > now:
            yield Delay(duration=max(starts[-1] - now, _SHORTEST) - self._added_wait)

    def _pulse(self, pulses: list[Pulse], start: int, end: int) -> Any:
        """The axis goes into `relative_phase`, as instruments disagree on the sign of Q."""
        import qibolab

        phase = pulses[0].phase
        if any(abs(math.sin(pulse.phase - phase)) > 1e-9 for pulse in pulses):
            raise InputError(
                "Pulses that overlap must share their axis to be played through qibolab, but do not."
            )
        count = int((end - start) * self._rate)
        drive = sampled(pulses, start / 1e9, end / 1e9, count) * (end - start) * self._rate / count
        # Rounding makes equal pulses equal to the last digit, so that an instrument stores them once.
        in_phase = ((drive / complex(math.sin(phase), math.cos(phase))).real / self._full_scale_rabi).round(7)
        peak = float(np.abs(in_phase).max()) or 1.0
        # For the signal I cos ωt − Q sin ωt, a phase of the carrier turns the axis as ours does.
        return qibolab.Pulse(
            duration=end - start,
            amplitude=peak,
            relative_phase=round(phase % math.tau, 12),
            envelope=qibolab.Custom(i_=in_phase / peak, q_=self._drag * np.gradient(in_phase) / peak),
        )
