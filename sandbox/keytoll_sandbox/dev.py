"""`keytoll dev`: the whole product on this machine, until it is told to stop."""

import json
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from keytoll_chassis.config import Config, load_config
from keytoll_chassis.errors import ConfigError
from keytoll_sandbox import providers, seeding, servers
from keytoll_sandbox.errors import SandboxError
from keytoll_sandbox.layout import BACKEND_SERVICES, Layout
from keytoll_sandbox.ports import Ports, http_url
from keytoll_sandbox.state import State, lock_directory, write_privately
from keytoll_sandbox.supervisor import Supervisor
from keytoll_sandbox.terminal import Terminal

DEFAULT_CONFIG = Path(__file__).with_name("keytoll.toml")
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run(port: int, directory: Path, config: Path | None, upstream: str | None, workers: int) -> int:
    """Returns the exit status: 0 once stopped, 1 if it cannot start, 2 for a bad configuration."""
    terminal = Terminal()
    directory, config = directory.resolve(), (config or DEFAULT_CONFIG).resolve()
    try:
        with _interruptible(), lock_directory(directory):
            (directory / "sandbox.json").unlink(missing_ok=True)
            state = State.load(directory)
            with closing(Ports(state.ports)) as ports:
                stand_ins = providers.stand_ins(os.environ, upstream)
                gateway = http_url(ports.exactly("gateway", port) if port else ports.any("gateway"))
                upstream = upstream or http_url(ports.any("upstream"))
                loaded = load_config(config, public_url=gateway, upstream_url=upstream)
                terminal.info(f"Starting the sandbox in {directory}")
                backing = servers.plan(directory, ports, os.environ, terminal.info)
                layout = Layout(
                    directory=directory,
                    ports=ports,
                    servers=backing,
                    stand_ins=stand_ins,
                    config=config,
                    mail_sender=loaded.mail.sender,
                    upstream=upstream,
                    workers=workers,
                    state=state,
                )
                _serve(layout, loaded, terminal)
    except ConfigError as error:
        terminal.error(error)
        return 2
    except SandboxError as error:
        terminal.error(error)
        return 1
    except KeyboardInterrupt:
        terminal.info("Stopped.")
    return 0


def _serve(layout: Layout, config: Config, terminal: Terminal) -> None:
    demo_tier = next(iter(config.tiers))
    manifest = layout.directory / "sandbox.json"
    supervisor = Supervisor(layout.directory)
    manifest_lock = threading.Lock()

    def write_manifest() -> None:
        with manifest_lock:
            write_privately(manifest, json.dumps(layout.manifest(supervisor.pids), indent=2))

    def restarted(name: str) -> None:
        write_manifest()
        terminal.info(f"Restarted {name}; see {supervisor.logs / name}.log")

    try:
        with supervisor:
            try:
                _start(layout, supervisor, demo_tier, terminal)
                supervisor.on_restart = restarted
                write_manifest()
                terminal.welcome(layout, config)
                while True:
                    time.sleep(1)
            finally:
                _ignore_stop_signals()
                terminal.info("\nStopping…")
    finally:
        manifest.unlink(missing_ok=True)


def _start(layout: Layout, supervisor: Supervisor, demo_tier: str, terminal: Terminal) -> None:
    # The services wait for the servers by themselves, so their imports overlap the servers' boot.
    for program in (
        *layout.servers.programs,
        *map(layout.stand_in, layout.stand_ins),
        *map(layout.service, BACKEND_SERVICES),
    ):
        supervisor.start(program)
    _save_state(layout)

    # The gateway starts last, because it needs the webhook secret that `stripe sync` returns.
    if layout.stand_in_url("stripe"):
        supervisor.wait_until_ready(["stripe"])
    seeding.sync_stripe(layout)
    supervisor.start(layout.service("gateway"))
    _save_state(layout)
    terminal.done("plans are in Stripe")

    supervisor.wait_until_ready(on_ready=terminal.ready)
    seeding.ensure_demo_key(layout, demo_tier)
    _save_state(layout)
    terminal.done("the demo account is open")


def _save_state(layout: Layout) -> None:
    layout.state.ports |= layout.ports.chosen
    layout.state.save(layout.directory)


@contextmanager
def _interruptible() -> Iterator[None]:
    """The first stop signal raises KeyboardInterrupt; later ones cannot cut the shutdown short."""

    def interrupt(*_: object) -> None:
        _ignore_stop_signals()
        raise KeyboardInterrupt

    before = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    for number, handler in before.items():
        # Under nohup, SIGHUP is ignored, and must stay so.
        if (number, handler) != (signal.SIGHUP, signal.SIG_IGN):
            signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _ignore_stop_signals() -> None:
    for number in STOP_SIGNALS:
        # Not SIG_IGN, which a process that is being started just now would inherit.
        signal.signal(number, lambda *_: None)
