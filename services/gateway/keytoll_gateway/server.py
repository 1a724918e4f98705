"""The gateway's processes: workers on one public socket, and a parent that keeps them running."""

import gc
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import structlog
import uvicorn
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector
from starlette.types import ASGIApp
from uvicorn.config import STARTUP_FAILURE
from uvicorn.importer import import_from_string
from uvicorn.supervisors import Multiprocess

from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError
from keytoll_chassis.storage import redis
from keytoll_chassis.telemetry import logs

log = structlog.get_logger()

_BACKLOG = 4096
_STOP_SECONDS = 10
# Longer than load balancers keep an idle connection, or they would send on one that is closing.
_KEEP_ALIVE_SECONDS = 75


class _Parent(Multiprocess):
    def keep_subprocess_alive(self) -> None:
        # Uvicorn keeps the worker's end of the pipe open too. A worker that died with a ping
        # unanswered would then be waited for until the health check timed out.
        for worker in self.processes:
            worker.child_conn.close()
        super().keep_subprocess_alive()


def serve(
    settings: Settings, host: str, port: int, workers: int, internal_host: str, internal_port: int
) -> None:
    """Until SIGINT or SIGTERM. The workers read their settings from the environment."""
    logs.configure("gateway", settings.log_level)
    _check(settings)
    with (
        _listen(host, port, "--port") as public,
        _listen(internal_host, internal_port, "--internal-port") as internal,
        tempfile.TemporaryDirectory(prefix="keytoll-metrics-") as metrics,
        _internal_port(internal, metrics),
    ):
        # The workers are new interpreters, so they have this before they import the client.
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = metrics
        parent = _Parent(server_config(f"{__name__}:worker_app", workers), [public])
        parent.run()
    if any(worker.exitcode == STARTUP_FAILURE for worker in parent.processes):
        raise ConfigError("The gateway could not start. The log above says why.")


def _check(settings: Settings) -> None:
    """Here a mistake is one plain message, and not one from each worker."""
    config = settings.load_config()
    for name in ("rabbitmq_url", "stripe_webhook_secret"):
        settings.require(name)
    redis.build(settings.require("redis_url"))
    _ = settings.sealer, settings.peppers
    if config.site.templates:
        # It imports most of the gateway, which the parent otherwise does without.
        from keytoll_gateway.dashboard.overrides import load_pages

        load_pages(settings, config)


def server_config(factory: str, workers: int) -> uvicorn.Config:
    return uvicorn.Config(
        factory,
        factory=True,
        workers=workers,
        loop="uvloop",
        http="keytoll_gateway.gate.http.fast_path:FastPathProtocol",
        ws="none",  # the proxy tunnels them
        lifespan="on",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        date_header=False,
        backlog=_BACKLOG,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_STOP_SECONDS,
        timeout_worker_healthcheck=60,  # a worker on a busy machine is slow to start
    )


def worker_app() -> ASGIApp:
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    spare_the_collector()  # during the imports too
    try:
        app: ASGIApp = import_from_string("keytoll_gateway.app:create_app")()
    except Exception as error:
        log.error("cannot start", error=str(error), exc_info=not isinstance(error, ConfigError))
        sys.exit(STARTUP_FAILURE)
    spare_the_collector()
    return app


def spare_the_collector() -> None:
    """Calls free their own objects, so frequent searches for cycles only add to the slowest."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)


def _stop_with_parent() -> None:
    """An orphan would hold the port against the gateway that replaces its parent."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)


def _listen(host: str, port: int, option: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server(
            (host, port), family=family, backlog=_BACKLOG, dualstack_ipv6=host == "::"
        )
    except (OSError, OverflowError) as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        raise ConfigError(
            f"Cannot listen on {host}:{port}: {cause}. Choose another {option}."
        ) from None


@contextmanager
def _internal_port(listener: socket.socket, metrics_directory: str) -> Iterator[None]:
    registry = CollectorRegistry()
    MultiProcessCollector(registry, metrics_directory)  # type: ignore[no-untyped-call]

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            status, kind, body = 404, "application/json", b'{"error": ErrorCode.NOT_FOUND}'
            if (path := self.path.partition("?")[0]) == "/metrics":
                status, kind, body = 200, CONTENT_TYPE_LATEST, generate_latest(registry)
            elif path == "/healthz":
                status, body = 200, b'{"status": "ok"}'
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            """Probes and scrapes are not worth a line each."""

    server = ThreadingHTTPServer(listener.getsockname(), Handler, bind_and_activate=False)
    server.socket.close()
    server.socket = listener
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
