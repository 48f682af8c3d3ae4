"""What is known of the qubit, as QCoDeS parameters, so that it goes into every snapshot."""

from typing import Any

from qcodes.instrument import Instrument
from qcodes.validators import Bool, Enum, Ints, MultiType, Numbers, Validator

from ccqns_drivers.waveforms.drive import MAX_COMPRESSION, MHZ, Drive
from ccqns_lab.core.errors import InputError

# name, label, unit, validator, default
ParameterRow = tuple[str, str, str, Validator, Any]

_PARAMETERS: tuple[ParameterRow, ...] = (
    ("qubit_frequency_hz", "Qubit frequency", "Hz", Numbers(1e3, 1e12), None),
    ("full_scale_rabi_mhz", "Rabi rate at amplitude 1", "MHz", Numbers(1e-6, 1e4), None),
    ("compression", "Rabi rate lost at amplitude 1", "", Numbers(-MAX_COMPRESSION, MAX_COMPRESSION), 0.0),
    ("anharmonicity_mhz", "A transmon's f₁₂ − f₀₁", "MHz", Numbers(-1e5, 1e5), None),
    ("max_amplitude", "Largest drive amplitude", "", Numbers(1e-3, 1), 1.0),
    ("min_width_ns", "Narrowest pulse", "ns", Numbers(0.1, 1e6), 10),
    ("gate_width_ns", "Gate pulse width", "ns", MultiType(Numbers(0.1, 1e6), Enum("auto")), "auto"),
    ("refocus_gates", "Refocus preparation and basis pulses", "", Bool(), True),
    ("init_duration_ns", "Initialisation pulse, before the reset time", "ns", Numbers(0, 1e9), 0),
    ("init_amplitude", "Its amplitude on a Qblox readout line", "", Numbers(-1, 1), None),
    ("reset_time_us", "Wait before each shot", "µs", Numbers(1, 1e7), None),
    ("readout_gap_ns", "Wait between the last pulse and the readout", "ns", Numbers(0, 1e6), 0),
    ("readout_frequency_hz", "Readout frequency", "Hz", Numbers(0, 1e12), None),
    ("readout_amplitude", "Readout amplitude", "", Numbers(0, 1), None),
    ("readout_duration_ns", "Readout duration", "ns", Numbers(4, 1e9), None),
    ("readout_delay_ns", "Readout time of flight", "ns", Numbers(4, 65_535), 200),
    ("reference_shots", "Shots of each state that train the classifier", "", Ints(100, 10**8), 10_000),
)


class SoftwareInstrument(Instrument):
    """A QCoDeS instrument with no connection of its own."""

    def add_settings(self, *rows: ParameterRow) -> None:
        for name, label, unit, validator, default in rows:
            self.add_parameter(name, label=label, unit=unit, vals=validator, set_cmd=None)
            if default is not None:
                self.parameters[name].set(default)

    def required(self, name: str) -> Any:
        """The value of a parameter that has no default."""
        value = self.parameters[name].get()
        if value is None:
            raise InputError(f"The station must set {name} of {self.name!r}, but does not.")
        return value

    def get_idn(self) -> dict[str, str | None]:
        return {"vendor": "ccqns-lab", "model": type(self).__name__, "serial": None, "firmware": None}


class Calibration(SoftwareInstrument):
    """The qubit's frequency, Rabi rate, gates, readout and reset. Each name ends in its unit."""

    def __init__(self, name: str, **kwargs: Any) -> None:
        super().__init__(name, **kwargs)
        self.add_settings(*_PARAMETERS)

    def drive(self, dt: float) -> Drive:
        """The compiler's view of the calibration, on a grid of `dt` seconds."""
        gate_width, anharmonicity = self.gate_width_ns(), self.anharmonicity_mhz()
        return Drive(
            dt=dt,
            full_scale_rabi=self.required("full_scale_rabi_mhz") * MHZ,
            compression=self.compression(),
            max_amplitude=self.max_amplitude(),
            min_width=self.min_width_ns() * 1e-9,
            gate_width=None if gate_width == "auto" else gate_width * 1e-9,
            refocus=self.refocus_gates(),
            anharmonicity=None if anharmonicity is None else anharmonicity * MHZ,
        )
