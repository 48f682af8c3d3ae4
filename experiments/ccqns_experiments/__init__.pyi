from .framework.adaptive import run_adaptive
from .framework.analyses import AutoAnalysis, BispectrumAnalysis, CrossAnalysis, PsdAnalysis, QuantumAnalysis
from .framework.experiments import (
    AutoExperiment,
    BispectrumExperiment,
    CrossExperiment,
    PsdExperiment,
    QuantumExperiment,
)
from .protocols.protocol import protocol_sequences

__all__ = [
    "AutoAnalysis",
    "AutoExperiment",
    "BispectrumAnalysis",
    "BispectrumExperiment",
    "CrossAnalysis",
    "CrossExperiment",
    "PsdAnalysis",
    "PsdExperiment",
    "QuantumAnalysis",
    "QuantumExperiment",
    "protocol_sequences",
    "run_adaptive",
]
