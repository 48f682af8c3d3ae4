"""Noise spectroscopy on lab instruments through QCoDeS, and programs for other control stacks."""

from ccqns_lab.lazy import exports

_MODULES = {
    "AwgController": "awg.controller",
    "Calibration": "calibration",
    "QbloxController": "qblox.controller",
    "StationBackend": "backend",
    "Tektronix5014Controller": "awg.tektronix",
    "VirtualInstrument": "virtual.instrument",
    "export": "exporting.folder",
    "virtual_station_file": "virtual",
}
__all__ = list(_MODULES)
__getattr__ = exports(__name__, _MODULES)
