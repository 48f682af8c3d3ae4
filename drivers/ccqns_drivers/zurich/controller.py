"""A LabOne Q device setup as a station's controller."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from qcodes.validators import Numbers

from ccqns_drivers.calibration import Calibration
from ccqns_drivers.controller import Controller, InstrumentError, find_parameter
from ccqns_drivers.waveforms.playlist import LABONEQ, playlist
from ccqns_drivers.waveforms.program import Program, TooLarge, require_room
from ccqns_lab.core.arrays import Complexes
from ccqns_lab.core.errors import InputError

# The SHF instruments' own LOs move in steps. Some take 100 MHz, and all take this.
_LO_STEP = 200e6
# The multiples of it within LabOne Q's 1 to 8.5 GHz, and half the band around an LO.
_LO_RANGE, _HALF_BAND = (1e9, 8.4e9), 500e6
# Loops are written out, and no sequencer holds more instructions.
_MAX_COMMANDS = 32_768
_NEEDED = ("init_duration_ns", "reset_time_us", "readout_duration_ns", "readout_amplitude")


class Upload(NamedTuple):
    """`compiled` holds the experiment for each number of shots that has been asked for."""

    program: dict[str, Any]
    settings: dict[str, Any]
    signals: Any
    compiled: dict[int, Any]


class LabOneQController(Controller):
    """Drives through an SHFSG, SHFQC or HDAWG, and reads through an SHFQA, SHFQC or UHFQA.

    It connects when the first job starts. Ranges and mixer corrections stay as the device setup has them.

    Args:
        setup: A `DeviceSetup`, the JSON file that LabOne Q's `save` made of one, or a YAML descriptor.
        drive: The logical signal that drives the qubit, as "group/line".
        measure: That of the readout tone.
        acquire: That of the readout's input.
        readout_lo: The frequency parameter of a UHFQA's external source.
    """

    def __init__(
        self,
        name: str,
        *,
        setup: Any,
        drive: str = "q0/drive",
        measure: str = "q0/measure",
        acquire: str = "q0/acquire",
        readout_lo: str | None = None,
        **kwargs: Any,
    ) -> None:
        try:
            from ccqns_drivers.exporting.scripts import ccqns_laboneq
        except ImportError as error:
            raise InputError(
                f"LabOne Q must be installed, but cannot be imported: {error}. Install ccqns-lab[laboneq]."
            ) from error
        self._script, self._lq = ccqns_laboneq, ccqns_laboneq.lq
        self._setup = self._loaded(setup) if isinstance(setup, str | Path) else setup
        self._names = {"drive": drive, "measure": measure, "acquire": acquire}
        self._signals = {
            role: ccqns_laboneq.logical_signal(self._setup, line) for role, line in self._names.items()
        }
        self._readout_lo = find_parameter(readout_lo) if readout_lo else None
        self._session: Any = None
        super().__init__(name, **kwargs)
        self.add_settings(("readout_if_mhz", "Readout frequency above its LO", "MHz", Numbers(-500, 500), 50))

    @property
    def sample_rate(self) -> float:
        """An HDAWG slows down to the rate of any SHF instrument beside it."""
        return (
            2e9
            if any(type(instrument).__name__[:3] == "SHF" for instrument in self._setup.instruments)
            else 2.4e9
        )

    def build(self, programs: Sequence[Program], calibration: Calibration) -> Upload:
        program = playlist(programs, LABONEQ)
        commands = sum(len(loop["steps"]) * loop["repeats"] for each in program["circuits"] for loop in each)
        require_room("pulses and waits of a LabOne Q experiment", commands, _MAX_COMMANDS)
        settings = {name: calibration.required(name) for name in _NEEDED}
        settings |= self._names | {"sample_rate_hz": self.sample_rate}
        upload = Upload(program, settings, self._signal_calibration(calibration), {})
        self._compiled(upload, 1)
        return upload

    def prepare(self, calibration: Calibration) -> None:
        if self._readout_lo is not None:
            self._readout_lo.set(calibration.required("readout_frequency_hz") - self.readout_if_mhz() * 1e6)
        super().prepare(calibration)

    def acquire(self, batch: Upload, shots: int) -> Complexes:
        from laboneq.core.exceptions import LabOneQException

        compiled = self._compiled(batch, shots)
        try:
            if self._session is None:
                self._session = self._connected()
            return self._script.run(self._session, compiled, len(batch.program["circuits"])).ravel()
        except LabOneQException as error:
            if "requires long readout" in str(error):
                raise InputError(
                    "readout_duration_ns must be at most 2,048 on an instrument without the option LRT, but "
                    f"is {batch.settings['readout_duration_ns']:g}."
                ) from error
            # The experiment has compiled, so what is left is the instruments and the connection to them.
            raise ConnectionError(str(error)) from error
        except RuntimeError as error:
            raise InstrumentError(f"{self.name} failed. {error}") from error

    def stop(self) -> None:
        if self._session is not None:
            self._session.disable_outputs(signals=[self._signals["drive"], self._signals["measure"]])

    def recover(self) -> None:
        if self._session is not None:
            # The old session stays if no new one can be had, as the outputs must still be switched off.
            old, self._session = self._session, self._connected()
            old.disconnect()

    def close(self) -> None:
        session, self._session = getattr(self, "_session", None), None
        try:
            if session is not None:
                session.disconnect()
        finally:
            super().close()

    def _loaded(self, path: str | Path) -> Any:
        try:
            if Path(path).suffix.lower() == ".json":
                setup = self._lq.load(Path(path))
            else:
                setup = self._lq.DeviceSetup.from_descriptor(Path(path).read_text(encoding="utf-8-sig"))
        except Exception as error:
            raise InputError(f"setup must be a LabOne Q device setup, but {path} is not: {error}") from error
        if not isinstance(setup, self._lq.DeviceSetup):
            raise InputError(f"setup must be a device setup, but {path} holds a {type(setup).__name__}.")
        return setup

    def _connected(self) -> Any:
        session = self._lq.Session(self._setup, configure_logging=False)
        session.connect(do_emulation=self.is_simulated)
        return session

    def _signal_calibration(self, calibration: Calibration) -> Any:
        lq = self._lq

        def tuned(role: str, frequency: float, intermediate: float, modulation: Any, **more: Any) -> Any:
            if lq.has_onboard_lo(self._setup, self._signals[role].path):
                lo = round((frequency - intermediate) / _LO_STEP) * _LO_STEP
                if self._signals[role].port_mode != lq.PortMode.LF:
                    lo = min(max(lo, _LO_RANGE[0]), _LO_RANGE[1])
                    if not _LO_RANGE[0] - _HALF_BAND <= frequency <= _LO_RANGE[1] + _HALF_BAND:
                        raise InputError(
                            f"The frequency of {self._names[role]} must lie between 0.5 and 8.9 GHz, as its "
                            f"LO keeps within 1 to 8.5 GHz, but is {frequency / 1e9:g} GHz."
                        )
                intermediate, more["local_oscillator"] = frequency - lo, lq.Oscillator(frequency=lo)
            oscillator = lq.Oscillator(frequency=intermediate, modulation_type=modulation)
            return lq.SignalCalibration(oscillator=oscillator, **more)

        qubit = calibration.required("qubit_frequency_hz"), self.drive_if_mhz() * 1e6
        readout = calibration.required("readout_frequency_hz"), self.readout_if_mhz() * 1e6
        delay, software = calibration.readout_delay_ns() * 1e-9, lq.ModulationType.SOFTWARE
        return lq.Calibration(
            {
                "drive": tuned("drive", *qubit, lq.ModulationType.HARDWARE),
                "measure": tuned("measure", *readout, software),
                "acquire": tuned("acquire", *readout, software, port_delay=delay),
            }
        )

    def _compiled(self, upload: Upload, shots: int) -> Any:
        from laboneq.core.exceptions import LabOneQException

        if shots not in upload.compiled:
            experiment = self._script.build(self._setup, upload.program, upload.settings, shots)
            experiment.set_calibration(upload.signals)
            try:
                upload.compiled[shots] = self._lq.compile_experiment(self._setup, experiment)
            except LabOneQException as error:
                # It does not always say when memory ran out, so fewer circuits are tried whatever the cause.
                longest = max((len(wave["i"]) for wave in upload.program["waves"]), default=0)
                raise TooLarge(
                    f"LabOne Q must compile the experiment, whose longest pulse has {longest:,} samples, "
                    f"but reports: {error}"
                ) from error
            self._script.require_sample_rate(upload.compiled[shots], self.sample_rate)
        return upload.compiled[shots]
