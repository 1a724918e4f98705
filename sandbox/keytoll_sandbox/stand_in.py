"""What the small stand-ins share: their command line, health route and JSON parsing."""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from aiohttp import web
from pydantic import BaseModel, ValidationError

from keytoll_sandbox.ports import HOST

Model = TypeVar("Model", bound=BaseModel)
HEALTH_PATH = "/_sandbox/health"


def serve(create_app: Callable[[Path], web.Application]) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--port", type=int, required=True)
    parser.add_argument("--data", type=Path, required=True)
    arguments = parser.parse_args()
    app = create_app(arguments.data)
    web.run_app(app, host=HOST, port=arguments.port, shutdown_timeout=0.5)


def new_app() -> web.Application:
    app = web.Application()
    app.router.add_get(HEALTH_PATH, _health)
    return app


async def parse(request: web.Request, model: type[Model]) -> Model:
    """The JSON body as `model`, or a 400 that names each wrong field."""
    try:
        return model.model_validate_json(await request.read() or b"{}")
    except ValidationError as error:
        wrong = {".".join(map(str, each["loc"])) or "body": each["msg"] for each in error.errors()}
        raise web.HTTPBadRequest(
            text=json.dumps({"error": "invalid_request", "fields": wrong}),
            content_type="application/json",
        ) from None


async def _health(request: web.Request) -> web.Response:
    return web.json_response({"status": "ok"})
