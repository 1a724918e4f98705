"""What an MCP message costs, by its body, and whether its answer gives that back."""

import base64
from typing import NamedTuple

from keytoll_catalog.routes import RouteRule
from keytoll_gateway.errors.problems import RawHeaders
from keytoll_gateway.gate.metering import request_body
from keytoll_gateway.gate.metering.answers.json_reader import Message
from keytoll_gateway.gate.metering.request_body import JsonObject, loosely, unmeterable

RESULT_KEYS = frozenset({b"result", b"error"})
_TOOL_CALL = "tools/call"
_MEMBERS = ("id", "method", "params", "result", "error")
_MAX_ID_LENGTH = 1024
_CANCELLED_CODE = -32800
_CANCELLED_MESSAGE = "Request cancelled"  # version 1 of the Python SDK gives it the code 0

MessageId = str | int | None


class McpRequest(NamedTuple):
    cost: int = 0
    is_tool_call: bool = False
    message_id: MessageId = None
    tool: str | None = None  # only one that has a price of its own


class McpRoute:
    def __init__(self, rule: RouteRule) -> None:
        self._cost = rule.cost
        self._tools = rule.tools
        self._by_loose_name = {
            loosely(name): name for name in sorted(rule.tools, key=rule.tools.__getitem__)
        }

    def judge(self, method: bytes, headers: RawHeaders, body: bytes) -> McpRequest:
        """Raises the 400 that says why a message could hide a call."""
        if method != b"POST":
            if body:
                raise unmeterable("Only a POST may have a body on this path.")
            return McpRequest()
        members = request_body.parse(body)
        request_body.check_spelling(members, _MEMBERS)
        message_id = _message_id(members)
        if "method" not in members and ("result" in members or "error" in members):
            _check_header(headers, b"mcp-method", None)
            return McpRequest()  # the client's answer to a question from the server
        rpc_method = members.get("method")
        if not isinstance(rpc_method, str):
            raise unmeterable("The body is not a JSON-RPC message: it names no method.", "method")
        if rpc_method != _TOOL_CALL and loosely(rpc_method) == _TOOL_CALL:
            raise unmeterable(f'Spell the method "{_TOOL_CALL}" in just that way.', "method")
        _check_header(headers, b"mcp-method", rpc_method)
        if rpc_method != _TOOL_CALL:
            return McpRequest(message_id=message_id)
        name = _tool_name(members)
        _check_header(headers, b"mcp-name", name)
        cost, tool = self._price(name)
        return McpRequest(cost, True, message_id, tool)

    def _price(self, name: str) -> tuple[int, str | None]:
        if name in self._tools:
            return self._tools[name], name
        # A lenient server may run "search" for "Search", and a strict one some other tool.
        similar = self._by_loose_name.get(loosely(name))
        if similar is not None and self._tools[similar] > self._cost:
            return self._tools[similar], similar
        return self._cost, None


class ToolOutcome:
    """Only the call's own response gives it back. An answer that has none is paid for."""

    def __init__(self, request: McpRequest) -> None:
        self._message_id = request.message_id
        self.is_known = False
        self.is_given_back = False

    def read(self, message: Message) -> bool:
        members = message.members
        result, failed = members.get("result"), members.get("error") is not None
        is_response = "method" not in members and (failed or result is not None)
        # A server that could not read the request answers with no id.
        if is_response and not self.is_known and members.get("id") in (self._message_id, None):
            self.is_known = True
            if isinstance(result, dict):
                asks_for_input = result.get("resultType") == "input_required"
                self.is_given_back = result.get("isError") is True or asks_for_input
            else:
                self.is_given_back = failed and not _was_cancelled(members["error"])
        return True


def _was_cancelled(error: object) -> bool:
    """The caller can cause this error at will, and the tool may do all its work even so."""
    if not isinstance(error, dict):
        return False
    return error.get("code") == _CANCELLED_CODE or error.get("message") == _CANCELLED_MESSAGE


def _message_id(members: JsonObject) -> MessageId:
    message_id = members.get("id")
    is_scalar = isinstance(message_id, str | int | None)
    if not is_scalar or len(str(message_id)) > _MAX_ID_LENGTH:
        reason = f"id must be a whole number, or a string of up to {_MAX_ID_LENGTH} characters."
        raise unmeterable(reason, "id")
    return message_id


def _tool_name(members: JsonObject) -> str:
    params = members.get("params")
    if isinstance(params, dict):
        request_body.check_spelling(params, ("name",))
        if isinstance(name := params.get("name"), str):
            return name
    raise unmeterable("A tools/call needs the tool's name in params.name.", "params.name")


def _check_header(headers: RawHeaders, name: bytes, in_body: str | None) -> None:
    """A server that routes by the header would run something else than the gate priced."""
    for each, value in headers:
        if each.replace(b"_", b"-") == name and _header_text(value.strip()) != in_body:
            raise unmeterable(f"The header {name.decode().title()} disagrees with the body.")


def _header_text(value: bytes) -> str:
    if value.startswith(b"=?base64?") and value.endswith(b"?="):
        try:
            value = base64.b64decode(value[len(b"=?base64?") : -len(b"?=")], validate=True)
        except ValueError:
            raise unmeterable("An Mcp- header is not valid base64.") from None
    return value.decode(errors="replace")
