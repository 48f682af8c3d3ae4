"""The last steps of every target: the named model, the policies, and the verdict."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType

from ccqns_lab.core.options import AnalysisOptions
from ccqns_lab.design.policy import Budget, Policy, UserPolicy, first_unfinished
from ccqns_lab.fitting.search import Findings
from ccqns_lab.results.result import Result
from ccqns_lab.results.verdict import Plan, conclude, is_refuted


def concluded(
    result: Result,
    found: Findings,
    budget: Budget,
    options: AnalysisOptions,
    curing: Sequence[Policy | Plan],
    refining: Sequence[Policy] = (),
    causes: Mapping[str, str] = MappingProxyType({}),
) -> Result:
    """Only the `curing` policies are asked about a fit that is refuted. The user's own are asked last."""
    if options.model is not None:
        # lmfit takes a second to import.
        from ccqns_lab.targets.named import with_named_model

        result = with_named_model(result, options.model, found.fit)
    later = [*refining, *(UserPolicy(function, result) for function in options.policies)]
    policies = [*curing, *([] if is_refuted(result.checks) else later)]
    return conclude(result, first_unfinished(policies, found, budget), causes)
