"""What the gate is compared with. `python -m benchmarks.gate.baselines NAME PORT` serves one."""

import gc
import hashlib
import os
import sys

import uvicorn
from fastapi import FastAPI, HTTPException, Request, Response
from motor.motor_asyncio import AsyncIOMotorClient
from slowapi import Limiter
from starlette.types import ASGIApp, Receive, Scope, Send


def empty() -> ASGIApp:
    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        headers = [(b"content-length", b"0")]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body"})

    return app


def usual() -> ASGIApp:
    """The usual recipe: one rate limit in Redis, and the key looked up in MongoDB."""
    app = FastAPI()
    keys = AsyncIOMotorClient[dict[str, str]](os.environ["KEYTOLL_MONGODB_URL"]).baseline.keys
    limiter = app.state.limiter = Limiter(
        key_func=lambda request: request.headers["x-api-key"],
        storage_uri=os.environ["KEYTOLL_REDIS_URL"],
        headers_enabled=True,
    )

    @app.get("/gate/check")
    @limiter.limit("1000000/minute")
    async def check(request: Request) -> Response:
        digest = hashlib.sha256(request.headers["x-api-key"].encode()).hexdigest()
        if (key := await keys.find_one({"_id": digest})) is None:
            raise HTTPException(401)
        return Response(headers={"X-Account": key["account"]})

    return app


if __name__ == "__main__":
    app = {"empty": empty, "usual": usual}[sys.argv[1]]()
    # As in the gateway's workers.
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)
    uvicorn.run(
        app,
        port=int(sys.argv[2]),
        loop="uvloop",
        http="httptools",
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        date_header=False,
    )
