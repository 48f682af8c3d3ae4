from .framework.adaptive import run_adaptive
from .framework.analyses import (
    AutoAnalysis,
    AxesAnalysis,
    BispectrumAnalysis,
    CrossAnalysis,
    PsdAnalysis,
    QuantumAnalysis,
)
from .framework.decoupling import decoupling_pass_options
from .framework.experiments import (
    AutoExperiment,
    AxesExperiment,
    BispectrumExperiment,
    CrossExperiment,
    PsdExperiment,
    QuantumExperiment,
)
from .framework.monitor import MonitorExperiment
from .protocols.protocol import protocol_sequences

__all__ = [
    "AutoAnalysis",
    "AutoExperiment",
    "AxesAnalysis",
    "AxesExperiment",
    "BispectrumAnalysis",
    "BispectrumExperiment",
    "CrossAnalysis",
    "CrossExperiment",
    "MonitorExperiment",
    "PsdAnalysis",
    "PsdExperiment",
    "QuantumAnalysis",
    "QuantumExperiment",
    "decoupling_pass_options",
    "protocol_sequences",
    "run_adaptive",
]
