"""Starting the servers that are measured, and running wrk against one."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil

from tests.programs import program
from tests.waiting import free_port

HERE = Path(__file__).parent
FLOOD_CONNECTIONS = 16
# `user` counts only under root, where conda-forge's nginx would want a group that Debian lacks.
_NGINX = """user root; daemon off; master_process off; pid %(port)d.pid; events {}
http {
    access_log off; keepalive_requests 1000000000;
    client_body_temp_path .; proxy_temp_path .;
    fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    upstream api { server 127.0.0.1:%(api)d; keepalive 128; keepalive_requests 1000000000; }
    server { listen 127.0.0.1:%(port)d; location / { %(action)s } }
}"""
_ANSWER = """default_type application/json; return 200 '{"brands":[],"limit":3}';"""
_PROXY = 'proxy_pass http://api; proxy_http_version 1.1; proxy_set_header Connection "";'


@dataclass(frozen=True)
class Contender:
    port: int
    process: psutil.Process


@dataclass(frozen=True)
class Run:
    rate: float
    p50: float  # microseconds, like the rest
    p99: float
    cpu: float
    redis_cpu: float


class Contenders:
    def __init__(self, folder: Path, env: dict[str, str], cleanup: ExitStack) -> None:
        self._folder, self._env, self._cleanup = folder, env, cleanup

    def nginx(self, proxying: Contender | None = None) -> Contender:
        port = free_port()
        config = self._folder / f"nginx-{port}.conf"
        api, action = (proxying.port, _PROXY) if proxying else (port, _ANSWER)
        config.write_text(_NGINX % {"port": port, "api": api, "action": action})
        return self._start(
            port, [program("nginx"), "-p", self._folder, "-c", config, "-e", "stderr"]
        )

    def baseline(self, name: str) -> Contender:
        port = free_port()
        return self._start(port, [sys.executable, "-m", "benchmarks.gate.baselines", name, port])

    def gateway(self, api: Contender) -> Contender:
        port = free_port()
        command: list[object] = [sys.executable, "-m", "keytoll_ops", "serve", "gateway"]
        command += ["--host", "127.0.0.1", "--port", port, "--internal-port", free_port()]
        parent = self._start(port, command, KEYTOLL_UPSTREAM_URL=f"http://127.0.0.1:{api.port}")
        (worker,) = (c for c in parent.process.children() if "spawn_main" in " ".join(c.cmdline()))
        return Contender(port, worker)

    def _start(self, port: int, command: list[object], **env: str) -> Contender:
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("KEYTOLL_")}
        process = subprocess.Popen(list(map(str, command)), env=inherited | self._env | env)
        self._cleanup.enter_context(process)
        self._cleanup.callback(process.terminate)
        give_up = time.monotonic() + 90
        while process.poll() is None and time.monotonic() < give_up:
            try:
                httpx.get(f"http://127.0.0.1:{port}/healthz", trust_env=False)
            except httpx.TransportError:
                time.sleep(0.2)
            else:
                return Contender(port, psutil.Process(process.pid))
        raise SystemExit(f"This did not start: {command}")


@contextmanager
def flooded(contender: Contender, seconds: int) -> Iterator[None]:
    """Meanwhile, more connections send made-up keys as fast as they are refused."""
    command = [
        program("wrk"),
        "-t1",
        f"-c{FLOOD_CONNECTIONS}",
        f"-d{seconds}s",
        "-s",
        HERE / "flood.lua",
    ]
    url = f"http://127.0.0.1:{contender.port}/gate/check"
    with subprocess.Popen([*command, url], stdout=subprocess.DEVNULL) as flood:
        yield
    if flood.returncode:
        raise SystemExit("The flood failed, so the run is void.")


def measure(
    contender: Contender,
    path: str,
    keys: int,
    connections: int,
    seconds: int,
    redis: psutil.Process,
) -> Run:
    def cpu_seconds() -> list[float]:
        return [sum(process.cpu_times()[:2]) for process in (contender.process, redis)]

    url, before = f"http://127.0.0.1:{contender.port}{path}", cpu_seconds()
    command = [program("wrk"), "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=10s"]
    command += ["-s", str(HERE / "calls.lua"), url, "--", str(keys)]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    result = json.loads(output.splitlines()[-1])
    if result["errors"] or not result["calls"]:
        raise SystemExit(f"Not every call to {url} succeeded, so the run is void:\n{output}")
    cpu, redis_cpu = (
        (after - first) * 1e6 / result["calls"]
        for first, after in zip(before, cpu_seconds(), strict=True)
    )
    return Run(result["calls"] / result["seconds"], result["p50"], result["p99"], cpu, redis_cpu)
