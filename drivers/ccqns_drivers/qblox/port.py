"""One sequencer of a Qblox module and the output that it plays to, baseband or RF."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from ccqns_drivers.controller import InstrumentError
from ccqns_drivers.qblox import q1asm
from ccqns_lab.core.errors import DoubtfulResult, InputError

_LO_RANGE = (2e9, 18e9)
# A QRC's centre frequencies are multiples of this, and its oscillators reach so far from them.
_QRC_LO_RANGE, _QRC_LO_STEP, _NCO_REACH = (0.5e9, 10.1e9), 100e6, 500e6
_QRC_OUTPUTS, _QRC_INPUTS, _QRC_READERS = 6, 2, 8


class Port:
    """`output` is an RF connector, or on baseband modules a pair: 0 for outputs 0 and 1, 1 for 2 and 3."""

    def __init__(self, cluster: Any, slot: int, sequencer: int, output: int = 0) -> None:
        modules = cluster.get_connected_modules()
        self.module, self.output = modules.get(slot), output
        self.is_qrc = bool(getattr(self.module, "is_qrc_type", False))
        if self.module is None or not (self.module.is_qcm_type or self.module.is_qrm_type or self.is_qrc):
            raise InputError(
                f"Slot {slot} must hold a QCM or QRM, or a QRC. The slots in use are {list(modules)}."
            )
        outputs = _QRC_OUTPUTS if self.is_qrc else 2 if self.module.is_qcm_type else 1
        if output not in range(outputs) or sequencer not in range(len(self.module.sequencers)):
            raise InputError(
                f"The module in slot {slot} has {outputs} I/Q outputs and {len(self.module.sequencers)} "
                f"sequencers, counted from 0, but output {output} and sequencer {sequencer} were given."
            )
        self.sequencer = self.module.sequencers[sequencer]
        self.is_rf, is_reader = bool(self.module.is_rf_type), bool(self.module.is_qrm_type)
        self._connectors: Sequence[int] = range(outputs if self.is_rf else 2 * outputs)
        has_input = is_reader
        if self.is_qrc:
            is_reader, has_input = sequencer < _QRC_READERS, output < _QRC_INPUTS
            self._connectors = (0, 1, 2 + sequencer % 4) if is_reader else range(_QRC_INPUTS, outputs)
            if output not in self._connectors:
                raise InputError(
                    f"Sequencer {sequencer} of a QRC must play to one of its outputs "
                    f"{list(self._connectors)}, but is given output {output}."
                )
        self.can_read = is_reader and has_input
        self.max_instructions = q1asm.MAX_INSTRUCTIONS_QRM if is_reader else q1asm.MAX_INSTRUCTIONS_QCM
        self._lo = f"out{output}_in{output}_lo" if has_input else f"out{output}_lo"
        # On the RF modules with a mixer, a marker bit closes the output's switch.
        self._has_mixer = self.is_rf and not self.is_qrc
        self._switch = 0b10 if self.can_read else 1 << output
        self._paths = {output: "IQ"} if self.is_rf else {2 * output: "I", 2 * output + 1: "Q"}

    def tuning(self, lo: float, intermediate: float, what: str) -> tuple[float, float]:
        """The LO's and the oscillator's frequencies as they will be set. Their sum stays."""
        if self.is_qrc:
            frequency = lo + intermediate
            lo = min(max(round(lo / _QRC_LO_STEP) * _QRC_LO_STEP, _QRC_LO_RANGE[0]), _QRC_LO_RANGE[1])
            if abs(intermediate := frequency - lo) > _NCO_REACH:
                raise InputError(
                    f"The {what} frequency must lie within 500 MHz of a QRC's centre frequency, "
                    f"{lo / 1e9:g} GHz, but is {frequency / 1e9:g} GHz."
                )
        elif self.is_rf and not _LO_RANGE[0] <= lo <= _LO_RANGE[1]:
            raise InputError(
                f"The {what} LO of a Qblox RF module must lie between 2 and 18 GHz, "
                f"but would be {lo / 1e9:g} GHz."
            )
        return lo, intermediate

    def configure(self, lo: float, intermediate: float) -> None:
        """Set all that a program relies on. Mixer corrections and attenuation stay as the lab set them."""
        self.set(sync_en=True, nco_freq=intermediate)
        if not self.is_qrc:  # A QRC always modulates and demodulates.
            self.set(mod_en_awg=True)
        for path in (0, 1):
            self.set(**{f"gain_awg_path{path}": 1.0, f"offset_awg_path{path}": 0.0})
            self.set(**{f"cont_mode_en_awg_path{path}": False, f"upsample_rate_awg_path{path}": 0})
        if self._has_mixer:
            self.set(marker_ovr_en=True, marker_ovr_value=0)
        if self.is_rf:
            # Setting an LO may start a mixer calibration, which passes over disconnected sequencers.
            self._connect()
            for name, value in (
                *[(f"{self._lo}_en", True)] * self._has_mixer,
                (f"{self._lo}_freq", round(lo)),
            ):
                # It also loses the LO's phase, so it is not repeated.
                if self.module.parameters[name].cache.get(get_if_invalid=False) != value:
                    self.module.parameters[name].set(value)

    def listen(self, integration: int) -> None:
        baseband = {"connect_acq_I": "in0", "connect_acq_Q": "in1"}
        inputs = {"connect_acq": f"in{self.output}"} if self.is_rf else baseband
        self.set(**inputs, integration_length_acq=integration)
        if not self.is_qrc:
            self.set(demod_en_acq=True)

    def set(self, **values: Any) -> None:
        for name, value in values.items():
            self.sequencer.parameters[name].set(value)

    def arm(self) -> None:
        """Connect the output, and wait for the start with no flag left over from an earlier program."""
        self._connect()
        if self._has_mixer:
            self.set(marker_ovr_en=True, marker_ovr_value=self._switch)
        if hasattr(self.sequencer, "clear_sequencer_flags"):  # q1simulator has none.
            self.sequencer.clear_sequencer_flags()
        self.sequencer.arm_sequencer()

    def _connect(self) -> None:
        self.set(**{f"connect_out{index}": self._paths.get(index, "off") for index in self._connectors})

    def stop(self) -> None:
        """A stopped sequencer keeps its last offset, so it is disconnected too."""
        with ExitStack() as stack:
            stack.callback(self.set, sync_en=False)
            for index in self._paths:
                stack.callback(self.set, **{f"connect_out{index}": "off"})
            if self._has_mixer:
                stack.callback(self.set, marker_ovr_value=0)
            self.sequencer.stop_sequencer()

    def has_finished(self, *awaited: str) -> bool:
        """Whether the program has ended, with the `awaited` flags set. A fault of the sequencer is raised."""
        status = self.sequencer.get_sequencer_status()
        if status.err_flags:
            flags = ", ".join(flag.name for flag in status.err_flags)
            raise InstrumentError(f"{self.sequencer.full_name} reports {flags}.")
        if status.state.name != "STOPPED":
            return False
        for flag in status.warn_flags:
            if not flag.name.startswith("ACQ_SCOPE"):
                warnings.warn(
                    f"{self.sequencer.full_name} reports {flag.name}.", DoubtfulResult, stacklevel=1
                )
        return set(awaited) <= {flag.name for flag in status.info_flags}
