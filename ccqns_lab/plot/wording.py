"""Verdicts, names and numbers in words."""

import math
import re
from collections.abc import Mapping

from ccqns_lab.core.records import Estimate, Line, SharedLine
from ccqns_lab.io.results import line_in_hertz
from ccqns_lab.results.result import Result

_PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# The longest first, as several end alike.
_UNIT_SUFFIXES = {
    "_hz_per_s": "Hz/s",
    "_rad_per_s": "rad/s",
    "_per_s": "/s",
    "_per_hz": "/Hz",
    "_hz": "Hz",
    "_s": "s",
    "_k": "K",
    "_sigma": "σ",
    "_uphi0": "µΦ₀",
    "_uev": "µeV",
}
_PREFIXED = {"Hz": range(0, 10), "s": range(-9, 1), "K": range(-6, 1)}
_LABELS = {
    "kramers_kronig": "Kramers–Kronig",
    "holdout": "Hold-out prediction",
    "cross_channel": "Cross-channel agreement",
    "kramers_kronig_xzz": "Kramers–Kronig of the bispectrum",
    "zzz_against_xzz": "zzz against xzz",
    "back_action": "Back-action",
    "non_gaussian": "Non-Gaussian noise",
    "non_gaussian_significance": "Significance of non-Gaussian noise",
    "quantum_significance": "Significance of a quantum bath",
    "holdout_decays": "Hold-out prediction of the decays",
    "t2_star": "T2*",
    "t2_echo": "T2, echo",
    "t1_rho": "T1ρ",
    "re_s_plus": "Re S̃⁽⁺⁾",
    "repeats": "Agreement of repeats",
    "fringe": "Ramsey fringe",
    "static_frequency_std": "Static spread of the frequency",
    "drive_unevenness": "Spread of the drive between trains",
    "detuning_drift": "Spread of the detuning between trains",
    "pulse_error": "Loss of one π pulse",
    "leakage": "Leakage of one π pulse",
    "t1_spread": "Spread of T1 over the run",
    "rabi_jitter": "Jitter of the Rabi rate",
    "readout_drift": "Spread of the readout over the run",
    "cross_checks": "Agreement of the trains",
    "gaussian_noise": "Gaussian-equivalent spectrum",
    "fluctuator_splitting": "Fluctuator: jump of the frequency",
    "fluctuator_rate": "Fluctuator: rate up plus down",
    "fluctuator_upper_probability": "Fluctuator: share of the upper B",
    "one_over_f_level": "1/f noise",
    "one_over_f_exponent": "Its exponent",
    "one_over_f_from": "It holds from",
    "one_over_f_to": "Up to",
    "frequency_noise": "√A of the frequency",
    "frequency_std": "Spread of the frequency",
    "center": "Frequency",
    "resonator_linewidth": "κ/2π",
    "dispersive_shift": "2χ/2π",
    "validity": "Validity of the model",
    "relaxation": "Relaxation rate 1/T1",
    "p1_given_0": "P(1|0)",
    "p0_given_1": "P(0|1)",
    "qubit_seconds": "Qubit time",
    "zz": "ZZ coupling",
    "delay": "Delay of the noise on qubit 1",
    "shared_significance": "Significance of shared noise",
    "readout_crosstalk_0": "Readout crosstalk into qubit 0",
    "readout_crosstalk_1": "Readout crosstalk into qubit 1",
}
_OWN_TIME = re.compile(
    r"(?!t1_spread)(?:(?P<known>t1_rho|t1|t2_star|t2_echo)|t2_(?P<family>[a-z]+\d*)_(?P<length>\d+|train))"
    r"(?P<envelope>_envelope)?(?:_(?P<name>.+))?"
)
_MOST_CURVES = 20
TIMES = ("t1_s", "t2_star_s", "t2_echo_s")
SHAPES = {"gaussian": "Gaussian", "lorentzian": "Lorentzian", "tone": "Fixed tone", "spin": "Single spin"}
ROLES = {
    "line": "A line",
    "shorter": "A lost signal",
    "longer": "Too little decay",
    "slow_noise": "Slow noise",
    "resample": "A flagged interval",
    "alias": "An alias",
    "gap": "A gap between filters",
    "auto": "auto",
    "axes": "The other axes",
}
_MOST_ALIASES = 5
_SYMBOLS = {"s_plus": "S̃⁽⁺⁾", "s_minus": "S̃⁽⁻⁾", "s_zzz": "S̃_zzz", "s_xzz": "S̃_xzz"}


def verdict(result: Result) -> tuple[str, str]:
    """The status as a heading, and what it means for the reader."""
    if result.status == "needs_more" and any(line.aliases for line in result.lines):
        return "More measurements are needed", (
            "A line could lie at another frequency. Measure the sweep that the caution below names, or these "
            "sequences, and analyse all the data together."
        )
    if result.status == "needs_more":
        return "More measurements are needed", (
            f"Measure the {counted(len(result.requests), 'sequence')} suggested below, "
            "add the counts and analyse again. Until then the figures are provisional."
        )
    if result.status == "budget_spent" and any(check.name == "search" for check in result.checks):
        return "The search did not finish", "A better model may exist. The caution below says what is left."
    if result.status == "budget_spent":
        return "The budget is spent", (
            "The loop stopped before it reached the precision asked for. The error bars say how far it got."
        )
    failed = ", ".join(label(check.name) for check in result.checks if check.verdict == "fail")
    if result.status == "inconsistent" and any(check.name == "signal" for check in result.checks):
        return "The data show no signal", "No curve changes beyond its noise, so nothing is measured."
    if result.status == "inconsistent":
        return "The data are inconsistent", (
            f"No spectrum passes every check{f' (failed: {failed})' if failed else ''}. "
            "The figures below are the best compromise, and may mislead."
        )
    doubts = len(result.warnings) or sum(check.verdict in ("warn", "fail") for check in result.checks)
    settled = (
        "The fit has settled" if result.target in ("decay", "record") else "Nothing more needs measuring"
    )
    but = f"but read the {counted(doubts, 'caution')} below" if doubts else "and no check raised a doubt"
    return "Converged", f"{settled}, {but}."


def line_facts(line: Line) -> list[tuple[str, str]]:
    """What there is to say of a line besides its centre. A width that is not resolved is left out."""
    figures = line_in_hertz(line)
    facts = [("shape", SHAPES[line.shape])] + [("channel", line.channel)] * (line.channel != "z")
    height, weight = ("_per_hz", "") if line.channel == "amplitude" else ("_per_s", "_hz_per_s")
    if line.shape in ("gaussian", "lorentzian") and line.fwhm.value > 2 * line.fwhm.stderr:
        facts += [
            ("FWHM", keyed("_hz", figures["fwhm_hz"])),
            ("height", keyed(height, figures["height_per_s"])),
        ]
    facts.append(("weight", keyed(weight, figures["weight_hz_per_s"])))
    if isinstance(line, SharedLine):
        facts += [
            ("sign", {1: "correlated", -1: "anticorrelated", 0: "in quadrature"}[line.sign]),
            ("coherence", keyed("", line.coherence)),
            ("phase", keyed("", line.phase)),
        ]
    if line.aliases:
        listed = [amount(alias / math.tau, "Hz") for alias in line.aliases[:_MOST_ALIASES]]
        facts.append(("aliases", " or ".join(listed) + " …" * (len(line.aliases) > _MOST_ALIASES)))
    return facts


def counted(count: int, noun: str) -> str:
    return noun if count == 1 else f"{count:,} {noun}s"


def symbol(quantity: str) -> str:
    """A quantity such as `re_s_plus` in plain text."""
    part, _, name = quantity.partition("_")
    return "S of the drive" if part == "s" else f"{part.capitalize()} {_SYMBOLS.get(name, name.capitalize())}"


def label(key: str) -> str:
    """A key of a file, such as `detuning_hz`, as words and without its unit."""
    if at := re.fullmatch(r"(.+)_at_([\d.]+(?:e[+-]\d+)?)hz", _split_unit(key)[0]):
        return f"{label(at[1])} at {amount(float(at[2]), 'Hz')}"
    stem = _split_unit(key)[0]
    if stem not in _LABELS and (own := _OWN_TIME.fullmatch(stem)):
        sequence = _LABELS.get(
            own["known"] or "", "T1" if own["known"] else f"T2, {(own['family'] or '').upper()}"
        )
        length = {None: "", "train": " train"}.get(own["length"], f"-{own['length']}")
        name = f" ({own['name'].replace('_', ' ')})" if own["name"] else ""
        return f"{sequence}{length}{', envelope' * bool(own['envelope'])}{name}"
    words = stem.replace("_", " ")
    return _LABELS.get(stem, words[:1].upper() + words[1:])


def abridged(estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """Without the times and fringes of single curves, past the first few of very many."""
    stems = {key: _OWN_TIME.fullmatch(_split_unit(key)[0]) for key in estimates}
    single = [key for key, own in stems.items() if (own and own["name"]) or re.match(r"ramsey\d+_", key)]
    hidden = set(single[_MOST_CURVES:])
    return {key: estimate for key, estimate in estimates.items() if key not in hidden}


def keyed(key: str, estimate: Estimate) -> str:
    """An estimate in its own unit, or else in the one that its key ends in."""
    text = amount(estimate.value, estimate.unit.replace("1/", "/") or _split_unit(key)[1], estimate.stderr)
    return f"{text} (predicted)" if estimate.predicted else text


def amount(value: float, unit: str = "", stderr: float = 0.0) -> str:
    """A value to the second digit of its error, or to four digits without one: `3.646 ± 0.012 MHz`."""
    if not math.isfinite(value):
        return "unknown"
    if not math.isfinite(stderr):
        return f"{amount(value, unit)} (error unknown)"
    power, unit = scale_of(max(abs(value), stderr), unit)
    value, stderr = value / 10.0**power, stderr / 10.0**power
    digits = min(max(1 - math.floor(math.log10(stderr)), 0), 8) if stderr > 0 else None
    text = f"{value:z.4g}" if digits is None else f"{value:z.{digits}f} ± {stderr:.{digits}f}"
    if unit.startswith("×") and digits is not None:
        text = f"({text})"
    return f"{text} {unit}".strip().replace("-", "−")


def scale_of(size: float, unit: str) -> tuple[int, str]:
    """The power of ten in which to count a quantity of this size, and the unit that goes with it."""
    exponent = math.floor(math.log10(size) + 1e-9) if size > 0 else 0
    if unit in _PREFIXED:
        power = min(max(3 * (exponent // 3), _PREFIXED[unit][0]), _PREFIXED[unit][-1])
        return power, _PREFIXES[power] + unit
    if -4 <= exponent < 4:
        return 0, unit
    return exponent, f"× {power_of_ten(exponent)} {unit}"


def power_of_ten(exponent: int) -> str:
    return f"10{str(exponent).translate(_SUPERSCRIPTS)}"


def _split_unit(key: str) -> tuple[str, str]:
    suffix = next((suffix for suffix in _UNIT_SUFFIXES if key.endswith(suffix)), "")
    return key.removesuffix(suffix), _UNIT_SUFFIXES.get(suffix, "")
