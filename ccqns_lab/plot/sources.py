"""The words for each kind of source: its name, what labs do about it, and what would confirm it."""

from typing import NamedTuple

from ccqns_lab.plot.wording import amount, keyed, label
from ccqns_lab.results.diagnosis import Diagnosis, NoiseSource


class Kind(NamedTuple):
    title: str
    remedy: str
    confirmation: str


KINDS = {
    "relaxation": Kind(
        "Relaxation",
        "In a circuit, tune away from defects, add a Purcell filter and block infrared light. Cool a spin.",
        "Measure T1 against the qubit's frequency and over some hours: defects show as dips that move.",
    ),
    "one_over_f": Kind(
        "1/f noise",
        "Work nearer a sweet spot, filter the bias lines, or decouple with more pulses.",
        "Repeat the echo at another bias: under flux or charge noise its rate follows the frequency's slope.",
    ),
    "photons": Kind(
        "Photons in the resonator",
        "Add cold attenuators and isolators on the readout lines, and thermalise them.",
        "Add noise at the resonator's frequency: this source grows, and its corner stays.",
    ),
    "fluctuator": Kind(
        "Fluctuator",
        "Pulse faster than it jumps. Cycle the temperature or move the bias, or drive or dilute a spin bath.",
        "Record single Ramsey shots: one fluctuator shows as jumps or a beat, and many as a smooth spread.",
    ),
    "mains": Kind(
        "Mains",
        "Trigger the shots on the mains, break ground loops, or feed the hum forward.",
        "Trigger on the mains and sweep the delay: the echo's phase then follows it.",
    ),
    "nuclear_spins": Kind(
        "Nuclear spins",
        "Space the pulses away from the Larmor period, raise the field, or use purified isotopes.",
        "Change the field: the line moves in proportion.",
    ),
    "line": Kind(
        "Line",
        "Filter or replace its source, often a power supply, or use `ccqns tailor` to step round it.",
        "Switch instruments off one by one. On a spin, give the fact field_gauss to test for a nucleus.",
    ),
    "pulse_error": Kind(
        "Pulse errors",
        "Calibrate amplitude and DRAG, or use longer pulses or fewer of them.",
        "Run randomised benchmarking: a π pulse's error should be about half this loss.",
    ),
    "white": Kind(
        "White noise",
        "Filter the bias, field and drive lines, or use a quieter oscillator. No pulses help.",
        "Unplug or attenuate one line at a time: the floor of the spectrum falls.",
    ),
    "unexplained": Kind(
        "Unexplained",
        "None is known. It holds sources too faint to name, and noise of no known shape.",
        "Take more shots, or give more facts.",
    ),
}


def title_of(source: NoiseSource) -> str:
    title = KINDS[source.kind].title + f" ({source.detail})" * bool(source.detail)
    return ", or ".join([title, *(KINDS[kind].title.lower() for kind in source.alike)])


def share_of(source: NoiseSource) -> str:
    share, stderr = 100 * source.share.value, 100 * source.share.stderr
    digits = int(stderr < 1)
    return "under 0.1%" if share < 0.1 else f"{share:.{digits}f} ± {max(stderr, 0.1):.{digits}f}%"


def t2_without(source: NoiseSource) -> str:
    return keyed("t2_s", source.t2_without) if source.t2_without else "longer than these data tell"


def figures_of(source: NoiseSource) -> list[tuple[str, str]]:
    return [(label(key), keyed(key, estimate)) for key, estimate in source.estimates.items()]


def bounds_of(diagnosis: Diagnosis) -> list[tuple[str, str]]:
    units = {"photon_temperature_k": "K", "flux_noise_uphi0": "µΦ₀", "charge_noise_uev": "µeV"}
    return [
        (label(key), f"under {amount(float(f'{bound:.2g}'), units.get(key, ''))}")
        for key, bound in diagnosis.upper_bounds.items()
    ]
