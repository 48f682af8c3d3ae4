"""The one place where checks, and a plan for more measurements, become a status."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ccqns_lab.control.requests import Request
from ccqns_lab.core.records import Check
from ccqns_lab.results.result import Result, Status

# These test the one exact forward model. If one fails, no spectrum explains the data.
_EXACT = ("goodness_of_fit", "holdout", "holdout_decays", "validity", "signal", "repeats", "cross_checks")
# These test the comb's approximation to it.
_COMB = ("kramers_kronig", "cross_channel")


@dataclass(frozen=True)
class Plan:
    """What a policy wants measured next.

    Attributes:
        unfinished: Whether the result needs more, even if nothing can be asked for.
        action: The step in words, where "measure" and the requests' names would not do.
        may_cure: Whether the requests may clear a failed check, so that it is too early to give up.
    """

    requests: tuple[Request, ...] = ()
    unfinished: bool = False
    warnings: tuple[str, ...] = ()
    action: str | None = None
    may_cure: bool = False


def is_refuted(checks: tuple[Check, ...]) -> bool:
    return any(check.verdict == "fail" and check.name in _EXACT for check in checks)


def conclude(result: Result, plan: Plan, causes: Mapping[str, str]) -> Result:
    """The result with its status, requests and last action, and a warning for each doubt.

    Args:
        causes: For a failed check of the comb, by its name, the other cause that a fit has shown. Without
            one, the check refutes a result that needs no more measurements.
    """
    status: Status = "converged"
    checks, comb_failed = result.checks, [c for c in result.checks if c.verdict == "fail" and c.name in _COMB]
    if is_refuted(checks) and not (plan.may_cure and plan.requests):
        status, plan = "inconsistent", Plan()
    elif plan.unfinished:
        status = "needs_more" if plan.requests else "budget_spent"
    elif any(each.name not in causes for each in comb_failed):
        status = "inconsistent"
    else:
        if any(check.name == "search" for check in checks):
            status, plan = "budget_spent", replace(plan, action="stop: the search for a model did not finish")
        outvoted = {
            c.name: replace(c, verdict="warn", message=f"{c.message} {causes[c.name]}") for c in comb_failed
        }
        checks = tuple(outvoted.get(check.name, check) for check in checks)
    action = {
        "needs_more": plan.action
        or f"measure {', '.join(request.sequence.name for request in plan.requests)}",
        "budget_spent": plan.action or "stop: the budget is spent",
        "converged": "stop: nothing is left to resolve",
        "inconsistent": "stop: no spectrum explains the data",
    }[status]
    iterations = (*result.iterations[:-1], *(replace(last, action=action) for last in result.iterations[-1:]))
    return replace(
        result,
        status=status,
        checks=checks,
        requests=plan.requests,
        iterations=iterations,
        warnings=result.warnings + plan.warnings,
    ).with_failures_warned()
