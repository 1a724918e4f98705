"""The answer to a call that the gate does not let through, for whatever reason."""

import structlog

from keytoll_catalog.allowances import Window
from keytoll_catalog.money import format_micros
from keytoll_chassis.errors import Refused
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.action_rules import ActionContext
from keytoll_gateway.errors.problems import Problem, Problems, RawHeaders
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.admission import cors
from keytoll_gateway.gate.admission.headers import limit_lines, next_month, next_token
from keytoll_gateway.gate.http.header_bytes import as_pairs
from keytoll_gateway.gate.state.cached_plan import CachedPlan
from keytoll_gateway.gate.state.key_cache import CachedKey
from keytoll_gateway.gate.state.layouts import COUNTERS, Counters, Decision, Outcome

log = structlog.get_logger()

_MAX_PATH_BYTES = 1024  # behind nginx the whole body must fit in a header
_SUSPENDED = ActionContext(status="suspended")
_RETRY_SECONDS = 1  # no one knows when another call will end
_HELD = "What is left is held by your other calls. Retry when one has ended."
_CODES = {
    Outcome.RATE_LIMITED: ErrorCode.RATE_LIMITED,
    Outcome.TOO_MANY_UNDER_WAY: ErrorCode.RATE_LIMITED,
    Outcome.HELD_BY_OTHER_CALLS: ErrorCode.RATE_LIMITED,
    Outcome.DAILY_QUOTA_SPENT: ErrorCode.TIER_LIMIT_EXCEEDED,
    Outcome.MONTHLY_QUOTA_SPENT: ErrorCode.QUOTA_EXCEEDED,
    Outcome.CREDITS_SPENT: ErrorCode.INSUFFICIENT_CREDITS,
    Outcome.SPEND_CAP_REACHED: ErrorCode.SPEND_CAP_REACHED,
    Outcome.KEY_BUDGET_SPENT: ErrorCode.KEY_BUDGET_REACHED,
}


class CallRefused(Problem):
    """The refusal of a key that Keytoll knows."""

    account_id = ""
    key_id = ""


def refusal(
    key: CachedKey, plan: CachedPlan, scope: str, counters: Counters, decision: Decision
) -> CallRefused:
    plan = plan.in_month(counters.month)
    if decision.outcome == Outcome.BARRED:
        problem = _barred(key, plan, scope, counters.called_at)
    else:
        problem = _limited(key, plan, counters, decision)
    problem.account_id, problem.key_id = key.account_id.decode(), key.key_id.decode()
    return problem


def _barred(key: CachedKey, plan: CachedPlan, scope: str, now: int) -> CallRefused:
    if now >= key.ends_at:
        return CallRefused(ErrorCode.AUTHENTICATION_REQUIRED)
    if plan.grant.status == "suspended":
        return CallRefused(ErrorCode.FORBIDDEN, "This account is suspended.", context=_SUSPENDED)
    if now >= plan.served_until:
        return CallRefused(ErrorCode.SUBSCRIPTION_INACTIVE, context=_context(key, plan))
    return CallRefused(ErrorCode.FORBIDDEN, f'This key lacks the scope "{scope}".')


def _limited(
    key: CachedKey, plan: CachedPlan, counters: Counters, decision: Decision
) -> CallRefused:
    outcome = Outcome(decision.outcome)
    problem = CallRefused(_CODES[outcome], context=_context(key, plan))
    problem.headers = as_pairs(limit_lines(plan, COUNTERS.pack(counters)))
    match outcome:
        case Outcome.RATE_LIMITED:
            problem.retry_after = next_token(counters.bucket_used, _size(plan, "minute") or 1)
        case Outcome.TOO_MANY_UNDER_WAY:
            problem.retry_after = _RETRY_SECONDS
            problem.message = "Too many calls are under way. Retry when one has ended."
            problem.usage = {"limit": _size(plan, "concurrent"), "used": counters.under_way}
        case Outcome.HELD_BY_OTHER_CALLS:
            problem.retry_after, problem.message = _RETRY_SECONDS, _HELD
        case Outcome.DAILY_QUOTA_SPENT:
            problem.usage = {"limit": _size(plan, "day"), "used": counters.day_units}
        case Outcome.MONTHLY_QUOTA_SPENT:
            problem.usage = {"limit": _size(plan, "month"), "used": counters.quota_used}
            problem.retry_after = next_month(counters)
        case Outcome.CREDITS_SPENT:
            problem.usage = {"balance": counters.balance}
        case Outcome.SPEND_CAP_REACHED:
            cap = format_micros(plan.grant.spend_cap_micros or 0)
            problem.usage = {"limit": cap, "used": format_micros(counters.overage_micros)}
        case Outcome.KEY_BUDGET_SPENT:
            problem.usage = {"limit": key.budget, "used": decision.key_budget_used}
    return problem


def _size(plan: CachedPlan, window: Window) -> int | None:
    allowance = plan.allowance(window)
    return allowance.size if allowance else None


def _context(key: CachedKey, plan: CachedPlan) -> ActionContext:
    return ActionContext(
        restricted=key.restricted,
        status=plan.grant.status,
        subscribed=plan.grant.subscribed,
        plan_changes=plan.grant.plan_changes,
        tier=plan.grant.tier,
        daily_calls=_size(plan, "day"),
        monthly_calls=_size(plan, "month"),
    )


def as_problem(error: Exception, request_id: str | None = None) -> Problem:
    if isinstance(error, Problem):
        return error
    if isinstance(error, Refused):
        return Problem(ErrorCode.SERVICE_UNAVAILABLE)
    log.error("the gate failed", request_id=request_id, exc_info=error)
    return Problem(ErrorCode.INTERNAL_ERROR)


def render(
    problems: Problems, error: Exception, path: bytes, request_id: str
) -> tuple[int, RawHeaders, bytes]:
    problem = as_problem(error, request_id)
    metrics.calls[problem.code] += 1
    instance = path[:_MAX_PATH_BYTES].decode("latin-1") if path.startswith(b"/") else "/"
    status, headers, body = problems.render(problem, instance, request_id)
    return status, headers + cors.READABLE, body
