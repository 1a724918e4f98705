"""The toy model in the format of Anthropic's Messages API."""

import json
import secrets
from collections.abc import Iterator

from aiohttp import web

from keytoll_sandbox.sample_api import toy_model
from keytoll_sandbox.sample_api.toy_model import Json, Reply


async def messages(request: web.Request) -> web.StreamResponse:
    asked = await toy_model.read_request(request)
    reply = toy_model.reply_to(asked)
    block: Json = {"type": "text", "text": reply.text}
    stop_reason = "end_turn"
    if reply.tool:
        block = {"type": "tool_use", "id": f"toolu_{secrets.token_hex(8)}", "name": reply.tool}
        block["input"] = {} if reply.was_cut else json.loads(reply.text)
        stop_reason = "tool_use"
    message = {
        "id": f"msg_{secrets.token_hex(8)}",
        "type": "message",
        "role": "assistant",
        "model": asked.model,
        "content": [block],
        "stop_reason": "max_tokens" if reply.was_cut else stop_reason,
        "usage": {"input_tokens": reply.input_tokens, "output_tokens": len(reply.tokens)},
    }
    if not asked.stream:
        return web.json_response(message)
    return await toy_model.stream(request, _events(message, block, reply))


def _events(message: Json, block: Json, reply: Reply) -> Iterator[Json]:
    usage = {"input_tokens": reply.input_tokens, "output_tokens": 1}
    started: Json = message | {"content": [], "stop_reason": None, "usage": usage}
    yield {"type": "message_start", "message": started}
    empty: Json
    if reply.tool:
        empty, kind, member = block | {"input": {}}, "input_json_delta", "partial_json"
    else:
        empty, kind, member = block | {"text": ""}, "text_delta", "text"
    yield {"type": "content_block_start", "index": 0, "content_block": empty}
    for token in reply.tokens:
        yield {"type": "content_block_delta", "index": 0, "delta": {"type": kind, member: token}}
    yield {"type": "content_block_stop", "index": 0}
    delta = {"stop_reason": message["stop_reason"]}
    yield {"type": "message_delta", "delta": delta, "usage": {"output_tokens": len(reply.tokens)}}
    yield {"type": "message_stop"}
