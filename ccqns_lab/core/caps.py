"""Caps on the size of a job. They lie well above real use and are checked before allocating."""

from ccqns_lab.core.errors import InputError

FILE_BYTES = 200_000_000
TABLE_LINES = 1_000_000
TABLE_COLUMNS = 1_000
DECAY_SWEEPS = 300
DECAY_POINTS = 30_000
ARRAYS = 100_000
ARRAY_VALUES = 25_000_000
SETTINGS_BYTES = 5_000_000
SETTINGS_VALUES = 1_000_000
SEQUENCES = 10_000
PULSES_PER_CYCLE = 20_000
UHRIG_PULSES = 1_000
REPETITIONS = 100_000
HARMONICS = 256
TRACES = 100_000_000
TIME_STEPS = 1_000_000
NOISE_STEPS = 200_000
SHOTS = 10**12
LISTED_SHOTS = 100_000_000
PASSES = 10_000
RULE_ORDER = 7
QUADRATURE_POINTS = 50_000_000
BISPECTRUM_HARMONICS = 8
COMB_POINTS = 5_000


def is_unlikely_time(seconds: float) -> bool:
    """Under 1 ps or over 100 s, a time is more likely to be in the wrong unit."""
    return seconds > 0 and not 1e-12 <= seconds <= 100


def require_at_most(what: str, value: float, cap: int) -> None:
    if value > cap:
        raise InputError(f"{what} must be at most {cap:,}, but is {value:,.0f}.")
