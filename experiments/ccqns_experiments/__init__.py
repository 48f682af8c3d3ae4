"""Noise spectroscopy as qiskit-experiments classes, and the adaptive loop on any backend."""

from ccqns_lab.lazy import exports

_MODULES = {
    "BispectrumAnalysis": "framework.analyses",
    "BispectrumExperiment": "framework.experiments",
    "PsdAnalysis": "framework.analyses",
    "PsdExperiment": "framework.experiments",
    "QuantumAnalysis": "framework.analyses",
    "QuantumExperiment": "framework.experiments",
    "protocol_sequences": "protocols.protocol",
    "run_adaptive": "framework.adaptive",
}
__all__ = list(_MODULES)
__getattr__ = exports(__name__, _MODULES)
