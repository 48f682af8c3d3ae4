from .awg.controller import AwgController
from .awg.tektronix import Tektronix5014Controller
from .backend import StationBackend
from .calibrating import calibrate
from .calibration import Calibration
from .exporting.folder import export
from .function.backend import FunctionBackend
from .function.caller import FunctionError
from .function.program import PulseProgram
from .function.qibolab import QibolabBackend
from .qblox.controller import QbloxController
from .virtual import virtual_station_file
from .virtual.instrument import VirtualInstrument
from .zurich.controller import LabOneQController

__all__ = [
    "AwgController",
    "Calibration",
    "FunctionBackend",
    "FunctionError",
    "LabOneQController",
    "PulseProgram",
    "QbloxController",
    "QibolabBackend",
    "StationBackend",
    "Tektronix5014Controller",
    "VirtualInstrument",
    "calibrate",
    "export",
    "virtual_station_file",
]
