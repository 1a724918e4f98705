"""Two replicas of every service, on single servers or on clusters, under one supervisor."""

import os
import signal
import subprocess
import sys
from collections import Counter
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from keytoll_sandbox import probes, providers, seeding, servers
from keytoll_sandbox.layout import KEYTOLL, Layout
from keytoll_sandbox.ports import Ports, http_url
from keytoll_sandbox.state import State
from keytoll_sandbox.supervisor import Layer, Program, Supervisor
from tests.chaos import sabotage
from tests.chaos.clusters import mongodb, rabbitmq, valkey
from tests.chaos.clusters.group import Certificates, Group
from tests.stack import SERVICES
from tests.waiting import wait_for

CONFIG = Path(__file__).with_name("keytoll.toml")
SERVERS = ("rabbitmq", "mongodb", "redis")
BOOT_SECONDS = 150


def replicas(service):
    return [f"{service}-1", f"{service}-2"]


class Deployment:
    def __init__(self, directory, ports, supervisor, cluster, without):
        self.directory, self.cluster = directory, cluster
        self._ports, self._supervisor, self._without = ports, supervisor, without
        self.groups = (_clusters if cluster else _single_servers)(directory, ports)
        self.programs = {}
        self.restarts = Counter()
        supervisor.on_restart = lambda name: self.restarts.update([name])
        self.gateways = {name: http_url(ports.any(name)) for name in replicas("gateway")}
        # The public address, where Stripe sends its events, is the first replica's.
        ports.chosen["gateway"] = ports.any("gateway-1")
        self.layout = Layout(
            directory=directory,
            ports=ports,
            servers=servers.Servers(**{n: g.url for n, g in self.groups.items()}, programs=[]),
            stand_ins=[p for p in providers.stand_ins({}, None) if p.name != "turnstile"],
            config=CONFIG,
            mail_sender=None,
            upstream=http_url(ports.any("upstream")),
            workers=1,
            state=State(),
        )
        self.stripe, self.mail = map(self.layout.stand_in_url, ("stripe", "mail"))

    def start(self):
        self._start(*(program for group in self.groups.values() for program in group.programs))
        self._start(*map(self.layout.stand_in, self.layout.stand_ins))
        self._supervisor.wait_until_ready(["stripe"])
        seeding.sync_stripe(self.layout)
        for name, group in self.groups.items():
            wait_for(group.is_whole, BOOT_SECONDS, name)
        self._start(*(self._replica(each, name) for each in SERVICES for name in replicas(each)))
        self._supervisor.wait_until_ready()

    def _start(self, *programs):
        for program in programs:
            self.programs[program.name] = program
            self._supervisor.start(program)

    def _replica(self, service, name):
        env, keytoll = self.layout.environment(), KEYTOLL
        if self._without:
            env["CHAOS_WITHOUT"], keytoll = self._without, (sys.executable, "-P", sabotage.__file__)
        internal = self._ports.any(f"{name}-internal")
        command = [*keytoll, "serve", service, "--internal-port", str(internal)]
        if service == "gateway":
            command += ["--port", str(self._ports.any(name))]
        url = self.gateways.get(name, http_url(internal))
        is_ready = partial(probes.passes_its_checks, f"{url}/readyz")
        return Program(name, command, is_ready, env, Layer.SERVICE)

    def pid(self, name):
        return self._supervisor.pids[name]

    def signal(self, name, number):
        """A request to stop goes to the parent alone, as an init system sends it."""
        with suppress(ProcessLookupError):
            (os.kill if number == signal.SIGTERM else os.killpg)(self.pid(name), number)

    @contextmanager
    def held(self, name):
        """The supervisor does not restart it meanwhile."""
        (hold := self.directory / "hold" / name).touch()
        try:
            yield
        finally:
            hold.unlink()

    def keytoll(self, *arguments, stdin=""):
        return subprocess.run(
            [*KEYTOLL, *arguments],
            env=self.layout.environment(),
            input=stdin,
            capture_output=True,
            text=True,
            timeout=120,
        )


@contextmanager
def deployed(directory, cluster=False, without=None):
    # The sandbox would use the real servers and providers that these name.
    for name in [name for name in os.environ if name.startswith("KEYTOLL_")]:
        del os.environ[name]
    with closing(Ports()) as ports, Supervisor(directory) as supervisor:
        deployment = Deployment(directory, ports, supervisor, cluster, without)
        deployment.start()
        yield deployment


def _single_servers(directory, ports):
    planned = servers.plan(directory, ports, {}, print)
    programs = {program.name: program for program in planned.programs}

    def group(name):
        own = [p for p in planned.programs if p.name.replace("epmd", "rabbitmq") == name]
        return Group(getattr(planned, name), own, lambda: name, programs[name].is_ready)

    return {name: group(name) for name in SERVERS}


def _clusters(directory, ports):
    certificates = Certificates.issue(directory)
    return {
        "rabbitmq": rabbitmq.plan(directory, ports, certificates),
        "mongodb": mongodb.plan(directory, ports, certificates),
        "redis": valkey.plan(directory, ports, certificates),
    }
