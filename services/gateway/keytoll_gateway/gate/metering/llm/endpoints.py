"""Which of a format's APIs a request is for."""

from enum import Enum, auto

from keytoll_gateway.gate.admission.routes import readings
from keytoll_gateway.gate.metering.request_body import JsonObject, unmeterable


class Endpoint(Enum):
    CHAT = auto()
    COMPLETIONS = auto()
    RESPONSES = auto()
    EMBEDDINGS = auto()
    MESSAGES = auto()


_ENDINGS = {
    "openai": {
        b"/chat/completions": Endpoint.CHAT,
        b"/completions": Endpoint.COMPLETIONS,
        b"/responses": Endpoint.RESPONSES,
        b"/embeddings": Endpoint.EMBEDDINGS,
    },
    "anthropic": {b"/messages": Endpoint.MESSAGES},
}


def endpoint_at(api_format: str, path: bytes) -> Endpoint | None:
    for ending, endpoint in _ENDINGS[api_format].items():
        if path.lower().removesuffix(b"/").endswith(ending):
            return endpoint
    return None


def endpoint_under_a_wildcard(api_format: str, path: bytes) -> Endpoint:
    """A server has other APIs beside these, which report no usage or ignore the output limit."""
    endpoint, *others = {endpoint_at(api_format, reading) for reading in readings(path)}
    if endpoint is None or others:
        endings = ", ".join(ending.decode() for ending in _ENDINGS[api_format])
        raise unmeterable(f"This path cannot be metered. Use one that ends in {endings}.")
    return endpoint


def endpoint_by_body(api_format: str, request: JsonObject, sells_output: bool) -> Endpoint:
    """For a path of the seller's own naming."""
    if api_format == "anthropic":
        return Endpoint.MESSAGES
    if "messages" in request:
        return Endpoint.CHAT
    if "input" not in request:
        return Endpoint.COMPLETIONS
    return Endpoint.RESPONSES if sells_output else Endpoint.EMBEDDINGS
