"""The gate's refusals in the shapes that the SDKs of OpenAI, Anthropic and MCP show to a person."""

import json
from http import HTTPStatus

from keytoll_chassis.config.sections import Site
from keytoll_contracts.errors import ErrorCode
from keytoll_gateway.errors.problems import RawHeaders
from keytoll_gateway.gate.metering.mcp import McpRequest
from keytoll_gateway.gate.metering.request_body import JsonObject

Answer = tuple[int, RawHeaders, bytes]

_ANTHROPIC_TYPES = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    504: "timeout_error",
}
_INVALID_REQUEST = -32600
_ABOUT_THE_BODY = (b"content-type", b"content-length")


def in_format(
    api_format: str, refusal: Answer, site: Site, mcp_request: McpRequest | None = None
) -> Answer:
    """`refusal` is the gate's usual answer, with a problem as its body."""
    status, headers, body = refusal
    problem = json.loads(body)
    message = _message(problem, site)
    if api_format == "openai":
        shaped = _for_openai(problem, message)
    elif api_format == "anthropic":
        error = {"type": _error_type(status), "message": message, "code": problem["error"]}
        shaped = {"type": "error", "error": error, **_extras(problem)}
    else:
        shaped = _for_mcp(problem, message, mcp_request or McpRequest())
        if "result" in shaped:
            status = HTTPStatus.OK.value
    body = json.dumps(shaped, separators=(",", ":")).encode()
    kept = [header for header in headers if header[0] not in _ABOUT_THE_BODY]
    about = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
    return status, about + kept, body


def _is_for_money(problem: JsonObject) -> bool:
    is_spent_quota: bool = problem["error"] == ErrorCode.QUOTA_EXCEEDED
    return is_spent_quota or problem["status"] == HTTPStatus.PAYMENT_REQUIRED


def _message(problem: JsonObject, site: Site) -> str:
    """An SDK shows nothing but this, so it says where to go."""
    sentences = [problem["message"]]
    if "advice" in problem:
        sentences.append(problem["advice"])
    if _is_for_money(problem):
        sentences.append(f"To pay for more, go to {site.page('/billing')}")
    elif problem["error"] == ErrorCode.AUTHENTICATION_REQUIRED:
        sentences.append(f"To get one, go to {site.page('/pricing')}")
    return " ".join(sentences)


def _extras(problem: JsonObject) -> JsonObject:
    return {name: problem[name] for name in ("request_id", "usage", "actions") if name in problem}


def _error_type(status: int) -> str:
    default = "api_error" if status >= 500 else "invalid_request_error"
    return _ANTHROPIC_TYPES.get(status, default)


def _for_openai(problem: JsonObject, message: str) -> JsonObject:
    kind = "insufficient_quota" if _is_for_money(problem) else _error_type(problem["status"])
    error = {"message": message, "type": kind, "param": problem.get("field")}
    # The SDK's exception has only this object as its `body`, so the actions are in it too.
    error |= {"code": problem["error"], "actions": problem["actions"]}
    return {"error": error, **_extras(problem)}


def _for_mcp(problem: JsonObject, message: str, request: McpRequest) -> JsonObject:
    data = {"error": problem["error"], **_extras(problem)}
    envelope = {"jsonrpc": "2.0", "id": request.message_id}
    if request.is_tool_call and request.message_id is not None and _is_for_money(problem):
        # Clients show a failed tool's text to the model, and need not show a JSON-RPC error.
        content = [{"type": "text", "text": message}]
        result = {"resultType": "complete", "isError": True, "content": content}
        return envelope | {"result": result | {"_meta": {"keytoll/refusal": data}}}
    # JSON-RPC keeps the codes around -32000 for itself, so the gate's own are HTTP statuses.
    code = _INVALID_REQUEST if problem["status"] == HTTPStatus.BAD_REQUEST else problem["status"]
    return envelope | {"error": {"code": code, "message": message, "data": data}}
