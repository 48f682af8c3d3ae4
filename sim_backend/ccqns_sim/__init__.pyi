from .backend import SimulatedBackend
from .device import Device, bundled_device, load_device
from .pair.backend import SimulatedPair
from .pair.device import PairDevice
from .tomography import simulate
from .waveform import waveform_qubit

__all__ = [
    "Device",
    "PairDevice",
    "SimulatedBackend",
    "SimulatedPair",
    "bundled_device",
    "load_device",
    "simulate",
    "waveform_qubit",
]
