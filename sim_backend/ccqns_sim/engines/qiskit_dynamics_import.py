"""qiskit-dynamics' models and solvers, imported without `qiskit.pulse`, which Qiskit 2 no longer has."""

import sys
import warnings
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

_STAND_INS = {
    "qiskit.pulse": ("Schedule", "ScheduleBlock"),
    "qiskit.pulse.transforms": ("block_to_schedule",),
    "qiskit_dynamics.pulse": ("InstructionToSignals",),
    "qiskit_dynamics.backend": (),
    "qiskit_dynamics.backend.dynamics_backend": ("DynamicsBackend",),
}


def _import_package() -> ModuleType:
    needed = {} if "qiskit_dynamics" in sys.modules or find_spec("qiskit.pulse") else _STAND_INS
    for name, members in needed.items():
        sys.modules[name] = ModuleType(name)
        vars(sys.modules[name]).update({member: type(member, (), {}) for member in members})
    try:
        with warnings.catch_warnings():
            # They concern its use of pulse schedules and of jax, neither of which is used here.
            warnings.simplefilter("ignore")
            return import_module("qiskit_dynamics")
    finally:
        for name in needed:
            del sys.modules[name]


qiskit_dynamics = _import_package()
