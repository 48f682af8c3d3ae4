"""Waiting for a job of a service, and what the service says of it afterwards."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import Any

from qiskit.providers import BackendV2

from ccqns_experiments.acquisition.cost import in_seconds
from ccqns_lab.core.errors import DoubtfulResult

# Seconds between two looks at the status, at first and at most, and between two signs of life.
_FIRST_POLL, _LONGEST_POLL, _SILENCE = 0.01, 5.0, 60.0


def awaited(job: Any, tell: Callable[[str], None]) -> Any:
    """The job's result. A queue has no limit, so its status is told at each change, and once a minute."""
    began, pause, told, told_at = time.monotonic(), _FIRST_POLL, None, 0.0
    while hasattr(job, "in_final_state") and not job.in_final_state():
        status, waited = _status(job), time.monotonic() - began
        if status != told or waited - told_at >= _SILENCE:
            tell(f"Job {job.job_id()}: {status}, after {in_seconds(round(waited))}.")
            told, told_at = status, waited
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_POLL)
    try:
        result = job.result()
    except Exception as error:
        error.add_note(f"That was job {job.job_id()}.")
        raise
    tell(f"Job {job.job_id()}: DONE.")
    return result


def earlier_job(backend: BackendV2, job_id: str, tell: Callable[[str], None]) -> tuple[Any, Any] | None:
    """Waits for a job that an earlier process submitted, and gives it with its result.

    None if it has no result, and never will.
    """
    if (service := getattr(backend, "service", None)) is None:
        return None
    try:
        job = service.job(job_id)
        if (status := _status(job)) not in ("ERROR", "CANCELLED"):
            return job, awaited(job, tell)
    except Exception as error:
        error.add_note(f"Job {job_id} was not submitted again. If it is gone for good, delete jobs.json.")
        raise
    warnings.warn(f"Job {job_id} ended as {status}, so it is submitted again.", DoubtfulResult, stacklevel=2)
    return None


def middle_of(job: Any) -> float | None:
    """The Unix time halfway through the job's run, if its service says."""
    # Whatever goes wrong in asking must not cost the counts.
    with suppress(Exception):
        stamps = job.metrics()["timestamps"]
        return sum(datetime.fromisoformat(stamps[key]).timestamp() for key in ("running", "finished")) / 2
    return None


def usage_of(job: Any) -> float:
    """The seconds that the service has charged for a job, or 0 if it does not say, or not yet."""
    with suppress(Exception):
        return float(job.usage())
    return 0.0


def _status(job: Any) -> str:
    return str(getattr(status := job.status(), "name", status))
