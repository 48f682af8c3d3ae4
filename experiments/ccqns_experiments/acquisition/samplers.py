"""The sampler that runs a gate-level backend, and the run options that reach it."""

from collections.abc import Mapping
from copy import copy, deepcopy
from functools import reduce
from typing import Any

from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2

from ccqns_experiments.acquisition.capabilities import is_from
from ccqns_lab.core.errors import InputError

# The acquisition sets these itself.
_OWN = ("shots", "seed_simulator", "meas_level", "meas_return")
# IBM's pages give these without the group that holds them.
_OF_EXECUTION = ("rep_delay", "init_qubits")
_CHANGING_THE_TRAINS = ("dynamical_decoupling.enable", "twirling.enable_gates")


def passed_on(run_options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in run_options.items() if name not in _OWN and value is not None}


def sampler_for(
    backend: BackendV2, seed: int | None, shots_before: int, run_options: Mapping[str, Any] | None = None
) -> BaseSamplerV2:
    """IBM's sampler would hand any other backend to Aer, and never call it."""
    if is_from(backend, "qiskit_ibm_runtime.fake_provider"):
        from ccqns_experiments.acquisition.fake_sampler import FakeSampler

        return FakeSampler(backend, seed)
    if is_from(backend, "qiskit_ibm_runtime"):
        from qiskit_ibm_runtime import SamplerV2

        return with_options(SamplerV2(mode=backend), run_options or {})
    if is_from(backend, "ccqns_sim"):
        return backend.sampler(seed=seed, shots_before=shots_before)
    sampler = BackendSamplerV2(backend=backend, options={"seed_simulator": seed})
    return with_options(sampler, run_options or {})


def takes_one_number_of_shots(backend: BackendV2, sampler: BaseSamplerV2 | None) -> bool:
    """For a whole job, as IBM's sampler does. A circuit that needs more is then copied."""
    if sampler is not None:
        return not isinstance(sampler, BackendSamplerV2)
    return is_from(backend, "qiskit_ibm_runtime", "ccqns_sim")


def with_options(sampler: BaseSamplerV2, run_options: Mapping[str, Any]) -> BaseSamplerV2:
    """A copy that has the run options too."""
    if not (options := passed_on(run_options)):
        return sampler
    if isinstance(sampler, BackendSamplerV2):
        own = vars(sampler.options) | {"run_options": (sampler.options.run_options or {}) | options}
        return BackendSamplerV2(backend=sampler.backend, options=own)
    if not hasattr(getattr(sampler, "options", None), "execution"):
        raise InputError(
            f"The run option {next(iter(options))!r} must reach the sampler, but a {type(sampler).__name__} "
            "takes none that we know of. Set it on the sampler."
        )
    sampler = copy(sampler)
    sampler.options = _changed(deepcopy(sampler.options), options)
    return sampler


def ibm_options(backend: BackendV2, sampler: BaseSamplerV2 | None, run_options: Mapping[str, Any]) -> Any:
    """Those that IBM's sampler will have, or None for any other. Raises InputError for ones that cannot hold.

    A fake backend is held to the same, so that a rehearsal shows a slip.
    """
    if sampler is not None:
        options = getattr(with_options(sampler, run_options), "options", None)
    elif is_from(backend, "qiskit_ibm_runtime"):
        from qiskit_ibm_runtime import SamplerOptions

        options = _changed(SamplerOptions(), passed_on(run_options))
    else:
        return None
    if not hasattr(options, "execution"):
        return None
    for name in _CHANGING_THE_TRAINS:
        if reduce(lambda group, part: getattr(group, part, None), name.split("."), options) is True:
            raise InputError(f"The option {name} must be off, as it changes the trains, but is on.")
    return options


def _changed(ibm: Any, options: Mapping[str, Any]) -> Any:
    for name, value in options.items():
        *groups, last = ["execution", name] if name in _OF_EXECUTION else name.split(".")
        try:
            getattr(group := reduce(getattr, groups, ibm), last)
            setattr(group, last, value)
        except AttributeError:
            raise InputError(f"A run option must be one of IBM's sampler, but {name!r} is not.") from None
        except (TypeError, ValueError):
            raise InputError(f"The run option {name} must suit IBM's sampler, but is {value!r}.") from None
    return ibm
