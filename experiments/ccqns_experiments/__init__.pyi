from .framework.adaptive import run_adaptive
from .framework.analyses import AutoAnalysis, BispectrumAnalysis, PsdAnalysis, QuantumAnalysis
from .framework.experiments import AutoExperiment, BispectrumExperiment, PsdExperiment, QuantumExperiment
from .protocols.protocol import protocol_sequences

__all__ = [
    "AutoAnalysis",
    "AutoExperiment",
    "BispectrumAnalysis",
    "BispectrumExperiment",
    "PsdAnalysis",
    "PsdExperiment",
    "QuantumAnalysis",
    "QuantumExperiment",
    "protocol_sequences",
    "run_adaptive",
]
