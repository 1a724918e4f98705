"""Liveness and readiness, for a load balancer."""

from fastapi import APIRouter, Request
from fastapi.responses import JSONResponse

from keytoll_chassis.storage.redis import takes_writes

router = APIRouter(include_in_schema=False)


@router.api_route("/healthz", methods=["GET", "HEAD"])
async def alive() -> dict[str, str]:
    return {"status": "ok"}


@router.api_route("/readyz", methods=["GET", "HEAD"])
async def ready(request: Request) -> JSONResponse:
    """Ready while the gate can serve, which takes Redis alone."""
    state = request.app.state
    redis = await takes_writes(state.gateway.redis)
    checks = {
        "redis": redis,
        "rabbitmq": state.gateway.bus.connected,
        "consuming": state.consumer.consuming,
    }
    status = "ready" if all(checks.values()) else "degraded" if redis else "not_ready"
    return JSONResponse({"status": status, "checks": checks}, 200 if redis else 503)
