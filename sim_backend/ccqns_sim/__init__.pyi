from .backend import SimulatedBackend
from .device import Device, bundled_device, load_device
from .tomography import simulate
from .waveform import waveform_qubit

__all__ = ["Device", "SimulatedBackend", "bundled_device", "load_device", "simulate", "waveform_qubit"]
