"""The servers that are measured. Each starts when it is first needed, with a Redis of its own."""

import hashlib
import json
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import httpx
import psutil
import pymongo
from redis import Redis

from benchmarks.gate.customers import key
from benchmarks.gate.trials import FEW
from keytoll_sandbox import servers
from keytoll_sandbox.servers import valkey
from tests.programs import program
from tests.waiting import free_port, wait_for

HERE = Path(__file__).parent
RELEASE = "994578c"

_MODULES = Path("/usr/lib/nginx/modules")
_NGINX = """
load_module {modules}/ndk_http_module.so;
load_module {modules}/ngx_http_lua_module.so;
daemon off;
master_process off;
pid {port}.pid;
events {{ worker_connections 16384; }}
http {{
    access_log off;
    keepalive_requests 1000000000;
    client_body_temp_path .; proxy_temp_path .;
    fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    lua_package_path "{here}/?.lua;;";
    upstream api {{ server 127.0.0.1:{api}; keepalive 128; keepalive_requests 1000000000; }}
    server {{
        listen 127.0.0.1:{port} backlog=4096;
        {access}
        include {here}/{locations};
    }}
}}
"""


@dataclass(frozen=True)
class Contender:
    port: int
    process: psutil.Process
    redis: psutil.Process | None = None
    counted: Callable[[], int] | None = None  # the units that it has counted so far

    @property
    def processes(self) -> list[psutil.Process]:
        return [self.process, *self.process.children(recursive=True)]


class Contenders:
    def __init__(self, folder: Path, reported: Callable[[], int], cleanup: ExitStack) -> None:
        if not (_MODULES / "ngx_http_lua_module.so").exists():
            raise SystemExit("Run: apt install nginx libnginx-mod-http-lua lua-nginx-redis")
        self._folder, self._reported, self._cleanup = folder, reported, cleanup
        self.litellm_command = ""

    @cached_property
    def upstream(self) -> Contender:
        (self._folder / "megabyte").write_bytes(os.urandom(1_000_000))
        return Contender(*self._nginx("nginx-upstream.conf"))

    @cached_property
    def gateway(self) -> Contender:
        return self.new_gateway()

    @cached_property
    def crowded_gateway(self) -> Contender:
        """Apart, or the upkeep of its many accounts would slow the other trials."""
        return self.new_gateway()

    @cached_property
    def metering_gateway(self) -> Contender:
        config = self._folder / "metered.toml"
        config.write_text((HERE / "keytoll.toml").read_text() + (HERE / "metered.toml").read_text())
        return self.new_gateway(KEYTOLL_CONFIG=str(config))

    @cached_property
    def litellm(self) -> Contender:
        """With one key and no database, so it keeps no budget and records no spend."""
        api_base = f"http://127.0.0.1:{self.upstream.port}/v1"
        model = {"model": "openai/smol", "api_base": api_base, "api_key": "unused"}
        settings = {"model_list": [{"model_name": "smol", "litellm_params": model}]}
        config, port = self._folder / "litellm.yaml", free_port()
        config.write_text(json.dumps(settings))
        command: list[object] = [*shlex.split(self.litellm_command), "--config", config]
        command += ["--host", "127.0.0.1", "--port", port]
        env = {
            "LITELLM_MASTER_KEY": key(0).decode(),
            "LITELLM_LOG": "ERROR",
            "LITELLM_LOCAL_MODEL_COST_MAP": "True",  # or it downloads its price list
        }
        process = self._start(command, env, stdout=subprocess.DEVNULL)
        _wait_for_http(process, f"http://127.0.0.1:{port}/health/liveliness")
        return Contender(port, process)

    @cached_property
    def released_gateway(self) -> Contender:
        tree = self._folder / "released"
        tree.mkdir()
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE.parents[1])
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        packages = [*tree.glob("*/keytoll_*"), *tree.glob("services/*/keytoll_*")]
        return self.new_gateway(
            PYTHONPATH=os.pathsep.join(str(package.parent) for package in packages),
            KEYTOLL_CONFIG=str(tree / "benchmarks/gate/keytoll.toml"),
        )

    @cached_property
    def plain_nginx(self) -> Contender:
        return Contender(*self._nginx("nginx-proxy.conf", self.upstream.port))

    @cached_property
    def nginx_with_lua(self) -> Contender:
        redis_port, redis_process = self._redis()
        redis = self._cleanup.enter_context(Redis("127.0.0.1", redis_port))
        for number in range(FEW):
            owner = {"account": f"acct_{number:024x}", "tier": "measured"}
            redis.hset(f"key:{hashlib.sha1(key(number)).hexdigest()}", mapping=owner)

        def counted() -> int:
            return sum(map(int, redis.mget(redis.keys("month:*"))))

        access = f'access_by_lua_block {{ require("nginx_gate")({redis_port}) }}'
        port, process = self._nginx("nginx-proxy.conf", self.upstream.port, access)
        return Contender(port, process, redis_process, counted)

    @cached_property
    def empty_app(self) -> Contender:
        return Contender(*self._baseline("empty"))

    @cached_property
    def usual_app(self) -> Contender:
        with pymongo.MongoClient[dict[str, str]](os.environ["KEYTOLL_MONGODB_URL"]) as mongo:
            mongo.baseline.keys.insert_many(
                {"_id": hashlib.sha256(key(n)).hexdigest(), "account": str(n)} for n in range(FEW)
            )
        port, redis = self._redis()
        url = f"redis://127.0.0.1:{port}"
        return Contender(*self._baseline("usual", KEYTOLL_REDIS_URL=url), redis)

    def new_gateway(self, **env: str) -> Contender:
        """Its Redis is empty, and the gateway fills it as each key makes its first call."""
        redis_port, redis = self._redis()
        env["KEYTOLL_REDIS_URL"] = f"redis://127.0.0.1:{redis_port}"
        env["KEYTOLL_UPSTREAM_URL"] = f"http://127.0.0.1:{self.upstream.port}"
        port = free_port()
        command: list[object] = [sys.executable, "-m", "keytoll_ops", "serve", "gateway"]
        command += ["--host", "127.0.0.1", "--port", port, "--internal-port", free_port()]
        process = self._start(command, env)
        _wait_for_http(process, f"http://127.0.0.1:{port}/readyz")
        return Contender(port, process, redis, self._reported)

    def _redis(self) -> tuple[int, psutil.Process]:
        port = free_port()
        data = self._folder / f"redis-{port}"
        data.mkdir()
        command: list[object] = [servers.find_binary(valkey.SERVER).path, *valkey.PERSISTENCE]
        command += ["--bind", "127.0.0.1", "--port", port, "--dir", data, "--logfile", "log"]
        process = self._start(command, {})
        wait_for(lambda: valkey.is_ready(port), what="Redis")
        return port, process

    def _nginx(self, locations: str, api: int = 1, access: str = "") -> tuple[int, psutil.Process]:
        port = free_port()
        config = self._folder / f"nginx-{port}.conf"
        config.write_text(
            _NGINX.format(
                modules=_MODULES, here=HERE, port=port, api=api, access=access, locations=locations
            )
        )
        process = self._start(
            [program("nginx"), "-p", self._folder, "-c", config, "-e", "stderr"], {}
        )
        _wait_for_http(process, f"http://127.0.0.1:{port}/")
        return port, process

    def _baseline(self, name: str, **env: str) -> tuple[int, psutil.Process]:
        port = free_port()
        process = self._start([sys.executable, "-m", "benchmarks.gate.baselines", name, port], env)
        _wait_for_http(process, f"http://127.0.0.1:{port}/")
        return port, process

    def _start(
        self, command: list[object], env: dict[str, str], stdout: int | None = None
    ) -> psutil.Process:
        process = subprocess.Popen(list(map(str, command)), env=os.environ | env, stdout=stdout)
        self._cleanup.enter_context(process)
        self._cleanup.callback(process.terminate)
        return psutil.Process(process.pid)


def _wait_for_http(process: psutil.Process, url: str) -> None:
    give_up = time.monotonic() + 90
    while process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < give_up:
        try:
            if httpx.get(url, trust_env=False, verify=False).status_code != 503:
                return
        except httpx.TransportError:
            pass
        time.sleep(0.2)
    raise SystemExit(f"The server for {url} did not start.")
