"""The options of an LLM request that bear on its cost, under every name that servers read."""

from typing import Any

from keytoll_gateway.gate.metering.request_body import JsonObject, check_spelling, unmeterable

# Servers differ on which of these wins. llama.cpp prefers n_predict, even on /v1/responses.
OUTPUT_LIMITS = (
    *("max_tokens", "max_completion_tokens", "max_output_tokens"),
    *("n_predict", "num_predict", "max_new_tokens"),
)
COPIES = ("n", "best_of", "n_cmpl")
_REFUSED = {
    "background": "its usage comes after its answer",
    "models": "another model than the priced one could run",
    "fallbacks": "another model than the priced one could run",
    "response_fields": "it can leave the usage out of the answer",
    "web_search_options": "a search is not paid for in tokens",
    "mcp_servers": "the tools that the server calls are not paid for in tokens",
}
_STANDARD = {
    "service_tier": (None, "auto", "default", "flex", "standard_only"),
    "speed": (None, "standard"),
}
# The starts of the types of tool that the client runs. Any other runs on the server, for a fee.
_CLIENT_TOOLS = (
    *("function", "custom", "namespace", "local_shell", "apply_patch", "tool_search"),
    *("computer", "bash_", "text_editor_", "memory_"),
)
JUDGED = frozenset(
    {"model", "stream", "stream_options", "options", "prompt", "tools", "context_management"}
    | {*OUTPUT_LIMITS, *COPIES, *_REFUSED, *_STANDARD}
)
_STREAM_OPTIONS = ("include_usage", "continuous_usage_stats")


def check_options(request: JsonObject) -> None:
    """Refuses what cannot be metered, and what servers would read in different ways."""
    check_spelling(request, JUDGED)
    for name, reason in _REFUSED.items():
        if request.get(name):
            raise unmeterable(f"{name} cannot be metered: {reason}. Leave it out.", name)
    for name, standard in _STANDARD.items():
        if request.get(name) not in standard:
            raise unmeterable(f"Only the standard {name} has a price. Leave it out.", name)
    for kind in _types(request.get("tools")):
        if not kind.startswith(_CLIENT_TOOLS):
            reason = f"The tool {kind[:60]!a} runs on the server, and cannot be metered."
            raise unmeterable(reason, "tools")
    edits = _object(request, "context_management", lenient=True).get("edits")
    if any(kind.startswith("compact") for kind in _types(edits)):
        reason = "Compaction cannot be metered: its tokens are left out of the usage."
        raise unmeterable(reason, "context_management")
    _check_flag(request, "stream")
    check_spelling(_object(request, "stream_options"), _STREAM_OPTIONS)
    _check_flag(_object(request, "stream_options"), "include_usage")
    check_spelling(_object(request, "options"), OUTPUT_LIMITS)


def output_limits(request: JsonObject) -> list[tuple[JsonObject, str]]:
    """Each place where the request has an output limit: an object, and the key in it."""
    places = (request, _object(request, "options"))
    return [(place, name) for place in places for name in OUTPUT_LIMITS if name in place]


def whole_number(members: JsonObject, name: str) -> int | None:
    """Refuses "5" and true, which some servers read as numbers and others ignore."""
    value = members.get(name)
    if value is None:
        return None
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, bool) or not isinstance(value, int):
        raise unmeterable(f"{name} must be a whole number.", name)
    return value


def _object(request: JsonObject, name: str, lenient: bool = False) -> JsonObject:
    value = request.get(name)
    if isinstance(value, dict):
        return value
    if value is None or lenient:
        return {}
    raise unmeterable(f"{name} must be an object.", name)


def _check_flag(members: JsonObject, name: str) -> None:
    if not isinstance(members.get(name), bool | None):
        raise unmeterable(f"{name} must be true or false.", name)


def _types(items: Any) -> list[str]:
    if not isinstance(items, list):
        return []
    objects = [item for item in items if isinstance(item, dict)]
    for item in objects:
        check_spelling(item, ("type",))
    return [str(item["type"]) for item in objects if item.get("type") is not None]
