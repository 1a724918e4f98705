"""A whole sandbox, as `keytoll dev` runs it, and the ways in which tests reach into it.

`python -m tests.stack DIR` keeps one running; KEYTOLL_TEST_SANDBOX=DIR makes the tests use it.
"""

import asyncio
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from functools import cached_property
from importlib.resources import files
from pathlib import Path

import httpx
import psutil
import pymongo
import redis
import stripe

from keytoll_chassis.config.sections import Bus as BusRules
from keytoll_chassis.messaging.bus import Bus
from keytoll_chassis.sealing import Sealer
from tests.waiting import free_port, wait_for

KEYTOLL = [sys.executable, "-m", "keytoll_ops"]
SERVICES = ("gateway", "accounts", "billing", "notifier")
DATABASES = [f"keytoll_{name}" for name in ("accounts", "billing", "notifier", "ops")]


def config_text():
    reference = (files("keytoll_sandbox") / "keytoll.toml").read_text()
    for old, new in {
        "min_seconds = 1": "min_seconds = 0.25",
        "[site]": '[site]\ntrusted_proxies = ["127.0.0.1/32"]',
    }.items():
        assert old in reference
        reference = reference.replace(old, new)
    return reference + (Path(__file__).parent / "extra.toml").read_text()


def outside_environment():
    return {name: value for name, value in os.environ.items() if not name.startswith("KEYTOLL_")}


class Stack:
    def __init__(self, directory):
        self.directory = Path(directory)
        self.process = None

    def start(self, plans=None, workers=2, upstream=None, **env):
        self.directory.mkdir(parents=True, exist_ok=True)
        config = self.directory / "tests.toml"
        config.write_text(plans or config_text())
        output = self.directory / "dev.log"
        arguments = ["dev", "--port", "0", "--workers", str(workers), "--config", config]
        if upstream:
            arguments += ["--upstream", upstream]
        with output.open("a") as log:
            self.process = subprocess.Popen(
                [*KEYTOLL, *arguments, "--dir", self.directory],
                env=outside_environment() | env,
                stdout=log,
                stderr=log,
            )
        path = self.directory / "sandbox.json"
        wait_for(lambda: path.exists() or self.process.poll() is not None, 170, "the sandbox")
        assert path.exists(), output.read_text()

    def stop(self):
        if connected := self.__dict__.pop("_bus", None):
            loop = connected[0]
            closing = self._bus_life.__aexit__(None, None, None)
            asyncio.run_coroutine_threadsafe(closing, loop).result(10)
            loop.call_soon_threadsafe(loop.stop)
        self.process.terminate()
        self.process.wait(60)

    @property
    def info(self):
        return json.loads((self.directory / "sandbox.json").read_text())

    @property
    def env(self):
        return outside_environment() | self.info["env"]

    def client(self, key=None, base_url=None, **options):
        """A client of the gateway with an address of its own, and so limits of its own."""
        address = ".".join(["127", *(str(byte % 254 + 1) for byte in os.urandom(3))])
        client = httpx.Client(
            base_url=base_url or self.info["gateway"],
            # Loading the system's certificates would take longer than most tests.
            transport=httpx.HTTPTransport(local_address=address, verify=False),
            timeout=30,
            trust_env=False,
            **options,
        )
        if key:
            client.headers["X-API-Key"] = key
        client.address = address
        return client

    @cached_property
    def http(self):
        """For the stand-ins. It comes from 127.0.0.1, which the gateway trusts as a proxy."""
        return httpx.Client(timeout=30, trust_env=False, verify=False)

    def cli(self, *arguments, code=0, stdin=None, timeout=150, **env):
        done = subprocess.run(
            [*KEYTOLL, *map(str, arguments)],
            env=self.env | env,
            input=stdin or "",
            capture_output=True,
            text=True,
            timeout=timeout,
        )
        assert code in (None, done.returncode), done.stdout + done.stderr
        return done

    def on_bus(self, work):
        """Runs `await work(bus)` on a connection that the tests share."""
        loop, bus = self._bus

        async def connected():
            await bus.wait_connected()
            return await work(bus)

        return asyncio.run_coroutine_threadsafe(connected(), loop).result(120)

    def ask(self, request):
        return self.on_bus(lambda bus: bus.request(request))

    @cached_property
    def _bus(self):
        loop = asyncio.new_event_loop()
        threading.Thread(target=loop.run_forever, daemon=True).start()
        bus = Bus([self.info["rabbitmq"]], BusRules(retry_delays=[], request_seconds=15))
        self._bus_life = bus.running()
        asyncio.run_coroutine_threadsafe(self._bus_life.__aenter__(), loop).result()
        return loop, bus

    @property
    def sealer(self):
        return Sealer(self.info["env"]["KEYTOLL_SEALING_SECRET"].split(","))

    @cached_property
    def mongo(self):
        return pymongo.MongoClient(self.info["mongodb"], tz_aware=True)

    def watch_for_scans(self):
        for name in DATABASES:
            wanted = {"planSummary": "COLLSCAN", "appName": "keytoll"}
            self.mongo[name].command("profile", 1, filter=wanted)

    def scans(self):
        """Each kind of query that has read a whole collection since `watch_for_scans`."""
        found = [op for name in DATABASES for op in self.mongo[name].system.profile.find()]
        return list({op["ns"]: f"{op['ns']}: {op['command']}"[:400] for op in found}.values())

    @cached_property
    def redis(self):
        return redis.Redis.from_url(self.info["redis"])

    @cached_property
    def stripe(self):
        return stripe.StripeClient(
            self.info["env"]["KEYTOLL_STRIPE_SECRET_KEY"],
            base_addresses={"api": self.info["stripe"]},
        ).v1

    def mails(self, to, subject=""):
        mails = self.http.get(f"{self.info['mail']}/messages", params={"to": to}).json()
        return [mail for mail in mails if subject.lower() in mail["subject"].lower()]

    def logs(self, name):
        return (self.directory / "logs" / f"{name}.log").read_text(errors="replace")

    @contextmanager
    def fault(self, provider, **fault):
        url = f"{self.info[provider]}/_sandbox/fault"
        self.http.put(url, json=fault).raise_for_status()
        try:
            yield
        finally:
            self.http.delete(url)

    @contextmanager
    def webhooks(self, mode):
        url = f"{self.info['stripe']}/_sandbox/webhooks"
        self.http.put(url, json={"mode": mode}).raise_for_status()
        if mode == "drop":
            self.wait_for_stripe_events()
        try:
            yield
        finally:
            self.http.put(url, json={"mode": "normal"})

    def wait_for_stripe_events(self):
        """One that is still under way would make billing look at what happens next."""
        url = f"{self.info['stripe']}/_sandbox/webhooks"
        events, quiet = self.mongo.keytoll_billing.stripe_events, []

        def settled():
            lately = datetime.now(UTC) + timedelta(days=30, seconds=-10)
            unhandled = {"handled": {"$ne": True}, "forget_at": {"$gt": lately}}
            quiet.append(not (self.http.get(url).json()["pending"] or events.find_one(unhandled)))
            return quiet[-3:] == [True] * 3  # for a moment an event is on the bus alone

        wait_for(settled, 40, "earlier Stripe events")

    def _signal(self, name, number):
        parent = psutil.Process(self.info["pids"][name])
        for process in [parent, *parent.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)
        return parent.pid

    @contextmanager
    def down(self, name):
        """Kills a process with -9, keeps it down, and afterwards waits until all is ready."""
        hold = self.directory / "hold" / name
        hold.parent.mkdir(exist_ok=True)
        hold.touch()
        pid = self._signal(name, signal.SIGKILL)
        try:
            wait_for(lambda: not _alive(pid))
            yield
        finally:
            hold.unlink()
            wait_for(lambda: self.info["pids"][name] not in (pid, None, 0), 90, f"a new {name}")
            self.wait_ready()
            if name == "mongodb":
                self.watch_for_scans()

    def kill(self, name):
        with self.down(name):
            pass

    @contextmanager
    def frozen(self, name):
        self._signal(name, signal.SIGSTOP)
        try:
            yield
        finally:
            self._signal(name, signal.SIGCONT)
            self.wait_ready()

    def ready(self, url):
        try:
            answer = self.http.get(f"{url}/readyz", headers={"Connection": "close"})
        except httpx.TransportError:
            return False
        return answer.status_code == 200 and all(answer.json()["checks"].values())

    def wait_ready(self):
        info = self.info
        # A new connection may reach either of the gateway's workers.
        urls = [info["gateway"]] * 10 + [info["internal"][name] for name in SERVICES[1:]]
        wait_for(lambda: all(self.ready(url) for url in urls), 90, "every service to be ready")

    @contextmanager
    def replica(self, service, config=None, port=None, **env):
        """One more process of a service, with its own settings. Yields its address."""
        port, internal = port or free_port(), free_port()
        arguments = ["serve", service, "--internal-port", str(internal)]
        if service == "gateway":
            arguments += ["--host", "127.0.0.1", "--port", str(port)]
        if config:
            path = self.directory / f"replica-{port}.toml"
            path.write_text(config)
            env["KEYTOLL_CONFIG"] = str(path)
        with (self.directory / "logs" / f"{service}-replica.log").open("a") as log:
            process = subprocess.Popen(
                [*KEYTOLL, *arguments], env=self.env | env, stdout=log, stderr=log
            )
        url = Address(f"http://127.0.0.1:{port if service == 'gateway' else internal}")
        url.process, url.internal = process, f"http://127.0.0.1:{internal}"
        try:
            wait_for(lambda: process.poll() is not None or self.ready(url), 60, service)
            assert process.poll() is None, self.logs(f"{service}-replica")[-3000:]
            yield url
        finally:
            process.terminate()
            process.wait(30)


@contextmanager
def temporary(**env):
    """A sandbox that is deleted afterwards."""
    with tempfile.TemporaryDirectory() as directory:
        sandbox = Stack(directory)
        sandbox.start(**env)
        try:
            yield sandbox
        finally:
            sandbox.stop()


class Address(str):
    """A replica's URL, which also carries its `process` and its `internal` URL."""


def _alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


if __name__ == "__main__":
    kept = Stack(sys.argv[1])
    kept.start()
    signal.signal(signal.SIGTERM, lambda *_: kept.process.terminate())
    print(f"export KEYTOLL_TEST_SANDBOX={kept.directory}", flush=True)
    kept.process.wait()
