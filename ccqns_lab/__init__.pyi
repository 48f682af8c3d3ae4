from .control.families import standard_sequence
from .control.filters import cycle_filter, train_filter
from .control.frame import control_functions
from .control.pairs import PairSequence
from .control.sequence import Pulse, PulseSequence
from .core.conventions import Convention
from .core.decays import DecayPoint
from .core.errors import DoubtfulResult, InputError
from .core.measurements import Count, Expectation, Measurements
from .core.options import AnalysisOptions, DriveLimits
from .core.pairs import PairCount
from .design.request import design_sequences
from .design.tailoring.gate import tailor_gate
from .design.tailoring.idle import tailor_idle
from .io.counts import read_measurements
from .io.decay import import_decay, read_decay
from .io.record import read_record
from .io.results import read_model
from .io.sequences import paper_sequences, read_sequences, write_sequences
from .io.stored_result import read_result
from .plot.figures import plot_result
from .results.budget import error_budget
from .results.comparison import compare
from .results.model import NoiseModel
from .results.result import Result
from .spectra.formula import NoiseComponent
from .spectra.parametric import named_model
from .targets.analyze import analyze, analyze_decay
from .targets.diagnose import diagnose
from .targets.named import fit_decay_model, fit_model
from .targets.series import analyze_series
from .theory.domains import principal_domain
from .theory.ordering import ordered_from_correlation, ordered_from_spectrum
from .theory.rules import selection_rule

__all__ = [
    "AnalysisOptions",
    "Convention",
    "Count",
    "DecayPoint",
    "DoubtfulResult",
    "DriveLimits",
    "Expectation",
    "InputError",
    "Measurements",
    "NoiseComponent",
    "NoiseModel",
    "PairCount",
    "PairSequence",
    "Pulse",
    "PulseSequence",
    "Result",
    "analyze",
    "analyze_decay",
    "analyze_series",
    "compare",
    "control_functions",
    "cycle_filter",
    "design_sequences",
    "diagnose",
    "error_budget",
    "fit_decay_model",
    "fit_model",
    "import_decay",
    "named_model",
    "ordered_from_correlation",
    "ordered_from_spectrum",
    "paper_sequences",
    "plot_result",
    "principal_domain",
    "read_decay",
    "read_measurements",
    "read_model",
    "read_record",
    "read_result",
    "read_sequences",
    "selection_rule",
    "standard_sequence",
    "tailor_gate",
    "tailor_idle",
    "train_filter",
    "write_sequences",
]
