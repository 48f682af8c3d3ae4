"""The sampler that runs a gate-level backend, and the jobs that its service keeps."""

import warnings
from typing import Any

from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2

from ccqns_lab.core.errors import DoubtfulResult


def sampler_for(backend: BackendV2, seed: int | None, shots_before: int) -> BaseSamplerV2:
    """IBM's sampler would hand any other backend to Aer, and never call it."""
    modules = [each.__module__ for each in type(backend).__mro__]
    if any(module.startswith("qiskit_ibm_runtime.fake_provider") for module in modules):
        from ccqns_experiments.acquisition.fake_sampler import FakeSampler

        return FakeSampler(backend, seed)
    if any(module.startswith("qiskit_ibm_runtime") for module in modules):
        from qiskit_ibm_runtime import SamplerV2

        return SamplerV2(mode=backend)
    if any(module.startswith("ccqns_sim") for module in modules):
        return backend.sampler(seed=seed, shots_before=shots_before)
    return BackendSamplerV2(backend=backend, options={"seed_simulator": seed})


def earlier_result(backend: BackendV2, job_id: str) -> Any:
    """Waits for a job that an earlier process submitted. None if it has no result, and never will."""
    if (service := getattr(backend, "service", None)) is None:
        return None
    try:
        job = service.job(job_id)
        status = job.status()
        if (status := getattr(status, "name", status)) not in ("ERROR", "CANCELLED"):
            return job.result()
    except Exception as error:
        error.add_note(f"Job {job_id} was not submitted again. If it is gone for good, delete jobs.json.")
        raise
    warnings.warn(f"Job {job_id} ended as {status}, so it is submitted again.", DoubtfulResult, stacklevel=2)
    return None
