"""Control-centric quantum noise spectroscopy. The API uses seconds and rad/s."""

from ccqns_lab.lazy import exports

_MODULES = {
    "AnalysisOptions": "analysis.options",
    "Convention": "conventions",
    "Count": "measurements",
    "DecayPoint": "measurements",
    "DoubtfulResult": "errors",
    "DriveLimits": "control.limits",
    "Expectation": "measurements",
    "InputError": "errors",
    "Measurements": "measurements",
    "NoiseModel": "continuous.model",
    "Pulse": "control.sequence",
    "PulseSequence": "control.sequence",
    "Result": "analysis.result",
    "analyze": "analysis.pipeline",
    "analyze_decay": "decay.estimate",
    "control_functions": "control.frame",
    "cycle_filter": "control.filters",
    "design_sequences": "design.request",
    "fit_decay_model": "named.fit",
    "fit_model": "named.fit",
    "named_model": "named.models",
    "ordered_from_correlation": "theory.ordering",
    "ordered_from_spectrum": "theory.ordering",
    "paper_sequences": "control.paper",
    "principal_domain": "theory.domains",
    "read_decay": "formats.decay",
    "read_measurements": "formats.counts",
    "read_model": "formats.results",
    "read_sequences": "formats.sequences",
    "selection_rule": "theory.rules",
    "standard_sequence": "design.families",
    "train_filter": "control.filters",
    "write_sequences": "formats.sequences",
}
__all__ = list(_MODULES)
__getattr__ = exports(__name__, _MODULES)
