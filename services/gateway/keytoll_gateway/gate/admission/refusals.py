"""The answer to a call that the gate does not let through, for whatever reason."""

from typing import cast

import structlog

from keytoll_catalog.money import format_micros
from keytoll_chassis.errors import Refused
from keytoll_contracts.access import Status
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.action_rules import ActionContext
from keytoll_gateway.errors.problems import Problem, Problems, RawHeaders
from keytoll_gateway.gate import metrics
from keytoll_gateway.gate.admission import cors
from keytoll_gateway.gate.admission.headers import limit_lines, next_month, next_token
from keytoll_gateway.gate.http.header_bytes import as_pairs
from keytoll_gateway.gate.state.cached_plan import CachedPlan, read_plan
from keytoll_gateway.gate.state.verdicts import EVERY_SCOPE, Verdict

log = structlog.get_logger()

_MAX_PATH_BYTES = 1024  # behind nginx the whole body must fit in a header
_SUSPENDED = ActionContext(status="suspended")


class CallRefused(Problem):
    """The refusal of a key that Keytoll knows."""

    account_id = ""
    key_id = ""


def refusal(verdict: Verdict, scope: str = "", terms: CachedPlan | None = None) -> Problem:
    if verdict.outcome == b"unknown":
        return Problem(ErrorCode.AUTHENTICATION_REQUIRED)
    problem = _refusal(verdict, scope, terms)
    problem.account_id, problem.key_id = verdict.account_id.decode(), verdict.key_id.decode()
    return problem


def _refusal(verdict: Verdict, scope: str, terms: CachedPlan | None) -> CallRefused:
    code = verdict.outcome.decode()
    if code == "dead":
        return CallRefused(ErrorCode.AUTHENTICATION_REQUIRED)
    if code == "suspended":
        return CallRefused(ErrorCode.FORBIDDEN, "This account is suspended.", context=_SUSPENDED)
    if code == "missing_scope":
        return CallRefused(ErrorCode.FORBIDDEN, f'This key lacks the scope "{scope}".')
    terms = terms or read_plan(verdict.terms, verdict.day)
    problem = CallRefused(ErrorCode(code), context=_context(verdict, terms))
    if code != ErrorCode.SUBSCRIPTION_INACTIVE:
        problem.headers = as_pairs(limit_lines(verdict, terms))
    if code == ErrorCode.RATE_LIMITED and terms.rpm:
        problem.retry_after = next_token(verdict, terms.rpm)
    elif code == ErrorCode.TIER_LIMIT_EXCEEDED:
        problem.usage = {"limit": terms.daily, "used": verdict.day_calls}
    elif code == ErrorCode.QUOTA_EXCEEDED:
        problem.usage = {"limit": terms.monthly, "used": verdict.quota_used}
        problem.retry_after = next_month(verdict)
    elif code == ErrorCode.SPEND_CAP_REACHED:
        cap, spent = format_micros(terms.cap or 0), format_micros(verdict.spent)
        problem.usage = {"limit": cap, "used": spent}
    return problem


def _context(verdict: Verdict, terms: CachedPlan) -> ActionContext:
    return ActionContext(
        restricted=verdict.ends_at > 0 or verdict.scopes != EVERY_SCOPE,
        status=cast(Status, terms.status),
        subscribed=terms.subscribed,
        plan_changes=terms.plan_changes,
        tier=terms.tier,
        daily_calls=terms.daily,
        monthly_calls=terms.monthly,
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
