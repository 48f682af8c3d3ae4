"""Control-centric quantum noise spectroscopy. The API uses seconds and rad/s."""

from ccqns_lab.lazy import exports

_MODULES = {
    "InputError": "errors",
    "Pulse": "control.sequence",
    "PulseSequence": "control.sequence",
    "paper_sequences": "control.paper",
}
__all__ = list(_MODULES)
__getattr__ = exports(__name__, _MODULES)
