"""A simulated noisy qubit. It integrates the equations of motion and uses no filter function."""

from ccqns_lab.lazy import exports

_MODULES = {
    "Device": "device",
    "SimulatedBackend": "backend",
    "bundled_device": "device",
    "load_device": "device",
    "simulate": "tomography",
    "waveform_qubit": "waveform",
}
__all__ = list(_MODULES)
__getattr__ = exports(__name__, _MODULES)
