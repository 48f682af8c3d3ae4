"""One sequencer of a Qblox module and the output that it plays to, baseband or RF."""

import warnings
from contextlib import ExitStack
from typing import Any

from ccqns_drivers.controller import InstrumentError
from ccqns_drivers.qblox import q1asm
from ccqns_lab.core.errors import DoubtfulResult, InputError

_LO_RANGE = (2e9, 18e9)


class Port:
    """`output` is an RF connector, or on baseband modules a pair: 0 for outputs 0 and 1, 1 for 2 and 3."""

    def __init__(self, cluster: Any, slot: int, sequencer: int, output: int = 0) -> None:
        modules = cluster.get_connected_modules()
        self.module = modules.get(slot)
        if self.module is None or not (self.module.is_qcm_type or self.module.is_qrm_type):
            raise InputError(f"Slot {slot} must hold a QCM or QRM. The slots in use are {list(modules)}.")
        outputs = 2 if self.module.is_qcm_type else 1
        if output not in range(outputs) or sequencer not in range(len(self.module.sequencers)):
            raise InputError(
                f"The module in slot {slot} has {outputs} I/Q outputs and {len(self.module.sequencers)} "
                f"sequencers, counted from 0, but output {output} and sequencer {sequencer} were given."
            )
        self.sequencer = self.module.sequencers[sequencer]
        self.is_rf, self.can_read = bool(self.module.is_rf_type), bool(self.module.is_qrm_type)
        self.max_instructions = q1asm.MAX_INSTRUCTIONS_QRM if self.can_read else q1asm.MAX_INSTRUCTIONS_QCM
        self._lo = "out0_in0_lo" if self.can_read else f"out{output}_lo"
        # On RF modules a marker bit closes the output's switch.
        self._switch = 0b10 if self.can_read else 1 << output
        self._paths = {output: "IQ"} if self.is_rf else {2 * output: "I", 2 * output + 1: "Q"}
        self._connectors = outputs if self.is_rf else 2 * outputs

    def require_lo(self, frequency: float, what: str) -> None:
        if self.is_rf and not _LO_RANGE[0] <= frequency <= _LO_RANGE[1]:
            raise InputError(
                f"The {what} LO of a Qblox RF module must lie between 2 and 18 GHz, "
                f"but would be {frequency / 1e9:g} GHz."
            )

    def configure(self, lo: float, intermediate: float) -> None:
        """Set all that a program relies on. Mixer corrections and attenuation stay as the lab set them."""
        self.set(sync_en=True, mod_en_awg=True, nco_freq=intermediate)
        for path in (0, 1):
            self.set(**{f"gain_awg_path{path}": 1.0, f"offset_awg_path{path}": 0.0})
            self.set(**{f"cont_mode_en_awg_path{path}": False, f"upsample_rate_awg_path{path}": 0})
        if self.is_rf:
            self.set(marker_ovr_en=True, marker_ovr_value=0)
            # Setting an LO may start a mixer calibration, which passes over disconnected sequencers.
            self._connect()
            for name, value in ((f"{self._lo}_en", True), (f"{self._lo}_freq", round(lo))):
                # It also loses the LO's phase, so it is not repeated.
                if self.module.parameters[name].cache.get(get_if_invalid=False) != value:
                    self.module.parameters[name].set(value)

    def listen(self, integration: int) -> None:
        inputs = {"connect_acq": "in0"} if self.is_rf else {"connect_acq_I": "in0", "connect_acq_Q": "in1"}
        self.set(**inputs, demod_en_acq=True, integration_length_acq=integration)

    def set(self, **values: Any) -> None:
        for name, value in values.items():
            self.sequencer.parameters[name].set(value)

    def arm(self) -> None:
        """Connect the output, and wait for the start with no flag left over from an earlier program."""
        self._connect()
        if self.is_rf:
            self.set(marker_ovr_en=True, marker_ovr_value=self._switch)
        if hasattr(self.sequencer, "clear_sequencer_flags"):  # q1simulator has none.
            self.sequencer.clear_sequencer_flags()
        self.sequencer.arm_sequencer()

    def _connect(self) -> None:
        self.set(
            **{f"connect_out{index}": self._paths.get(index, "off") for index in range(self._connectors)}
        )

    def stop(self) -> None:
        """A stopped sequencer keeps its last offset, so it is disconnected too."""
        with ExitStack() as stack:
            stack.callback(self.set, sync_en=False)
            for index in self._paths:
                stack.callback(self.set, **{f"connect_out{index}": "off"})
            if self.is_rf:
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
