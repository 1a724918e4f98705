"""A problem as a page, for a person who met it in a browser."""

from fastapi import Request, Response

from keytoll_chassis import context
from keytoll_gateway.dashboard.rendering import Page, Pages
from keytoll_gateway.errors.problems import PROBLEM_TYPES, Problem, RawHeaders


def is_wanted(request: Request) -> bool:
    path = request.scope["path"]
    in_dashboard = path == "/dashboard" or path.startswith("/dashboard/")
    return in_dashboard and "text/html" in request.headers.get("accept", "")


def render(request: Request, problem: Problem, headers: RawHeaders) -> Response:
    """`headers` are the problem's, of which Retry-After and Allow hold for a page too."""
    pages: Pages = request.app.state.pages
    kind = PROBLEM_TYPES[problem.code]
    message = problem.message or kind.message.format(seconds=problem.retry_after)
    values = {"status": kind.status, "message": message, "request_id": context.request_id.get()}
    response = pages.respond(Page("error.html", values), kind.status)
    response.raw_headers += [pair for pair in headers if not pair[0].startswith(b"content-")]
    return response
