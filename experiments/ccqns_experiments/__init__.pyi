from .framework.adaptive import run_adaptive
from .framework.analyses import AutoAnalysis, AxesAnalysis, BispectrumAnalysis, PsdAnalysis, QuantumAnalysis
from .framework.experiments import (
    AutoExperiment,
    AxesExperiment,
    BispectrumExperiment,
    PsdExperiment,
    QuantumExperiment,
)
from .protocols.protocol import protocol_sequences

__all__ = [
    "AutoAnalysis",
    "AutoExperiment",
    "AxesAnalysis",
    "AxesExperiment",
    "BispectrumAnalysis",
    "BispectrumExperiment",
    "PsdAnalysis",
    "PsdExperiment",
    "QuantumAnalysis",
    "QuantumExperiment",
    "protocol_sequences",
    "run_adaptive",
]
