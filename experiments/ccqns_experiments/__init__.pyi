from .framework.adaptive import run_adaptive
from .framework.analyses import BispectrumAnalysis, PsdAnalysis, QuantumAnalysis
from .framework.experiments import BispectrumExperiment, PsdExperiment, QuantumExperiment
from .protocols.protocol import protocol_sequences

__all__ = [
    "BispectrumAnalysis",
    "BispectrumExperiment",
    "PsdAnalysis",
    "PsdExperiment",
    "QuantumAnalysis",
    "QuantumExperiment",
    "protocol_sequences",
    "run_adaptive",
]
