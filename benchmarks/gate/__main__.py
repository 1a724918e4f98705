import argparse
import os
import platform
import resource
import secrets
import sys
import tempfile
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import psutil
from redis import Redis

from benchmarks.gate import llm_streams, load, tables
from benchmarks.gate.contenders import HERE, Contender, Contenders
from benchmarks.gate.customers import Customers
from benchmarks.gate.trials import CHECK_MANY, FLOODED, MANY, PROXY, ROWS, USUAL, Comparison
from keytoll_chassis.config.settings import Settings
from keytoll_sandbox import servers
from keytoll_sandbox.ports import Ports
from keytoll_sandbox.supervisor import Supervisor

CORES = sorted(os.sched_getaffinity(0))


def set_up(folder: Path, with_mongodb: bool, cleanup: ExitStack) -> None:
    """Always servers of its own, since it fills them with made-up customers."""
    for name in [name for name in os.environ if name.startswith("KEYTOLL_")]:
        del os.environ[name]
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    # A server that has an address is not started.
    not_needed = {"KEYTOLL_REDIS_URL": "redis://unused"}
    if not with_mongodb:
        not_needed["KEYTOLL_MONGODB_URL"] = "mongodb://unused"
    backing = servers.plan(folder, cleanup.enter_context(closing(Ports())), not_needed)
    supervisor = cleanup.enter_context(Supervisor(folder))
    for program in backing.programs:
        supervisor.start(program)
    supervisor.wait_until_ready()
    os.environ.update(
        KEYTOLL_CONFIG=str(HERE / "keytoll.toml"),
        KEYTOLL_LOG_LEVEL="warning",
        KEYTOLL_MONGODB_URL=backing.mongodb,
        KEYTOLL_RABBITMQ_URL=backing.rabbitmq,
        KEYTOLL_KEY_PEPPER=secrets.token_hex(32),
        KEYTOLL_SEALING_SECRET=secrets.token_hex(32),
        KEYTOLL_UPSTREAM_SECRET=secrets.token_hex(32),
        KEYTOLL_STRIPE_WEBHOOK_SECRET=f"whsec_{secrets.token_hex(24)}",
    )


def pin(measured: list[Contender]) -> None:
    """Whichever server is measured has a core to itself, and all the rest share the others."""
    alone = {process for contender in measured for process in contender.processes}
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        allowed = CORES[-1:] if process in alone else CORES[:-1] or CORES
        for thread in process.threads():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, allowed)


def compare(
    comparisons: list[Comparison], contenders: Contenders, rounds: int, seconds: int
) -> tables.Runs:
    start_load = os.getloadavg()[0]
    trials = [trial for each in comparisons for trial in (each.ours, each.theirs)]
    measured = {trial: getattr(contenders, trial.server) for trial in trials}
    upstream = contenders.upstream
    for trial, contender in measured.items():
        pids = [process.pid for process in contender.processes]
        print(f"Warming up: {trial.title}, processes {pids}", file=sys.stderr)
        load.warm_up(trial, contender)
    pin(list(measured.values()))

    psutil.cpu_times_percent()  # its next call tells of the time since this one
    runs: tables.Runs = {trial: [] for trial in measured}
    for number in range(1, rounds + 1):
        print(f"Round {number} of {rounds}", file=sys.stderr)
        for trial, contender in measured.items():
            runs[trial].append(load.measure(trial, contender, upstream, seconds))
    print(
        f"{len(CORES)} cores ({platform.machine()}), Python {platform.python_version()}, load "
        f"{start_load:.1f} at the start, {psutil.cpu_times_percent().steal:.0f}% of the processor "
        f"taken by the host.\nMedians of {rounds} rounds of {seconds} s. CPU times are per call."
    )
    print(*tables.ratios(comparisons, runs), *tables.rates(runs), "", sep="\n")
    return runs


def report_memory(gateway: Contender) -> None:
    assert gateway.redis
    (port,) = {connection.laddr.port for connection in gateway.redis.net_connections()}
    with Redis("127.0.0.1", port) as redis:
        each = redis.info()["used_memory"] / MANY
    print(
        f"With {MANY:,} keys the worker held {load.megabytes(gateway):.0f} MB, and Redis "
        f"{each:,.0f} bytes for each account with its key."
    )


def main(rows: list[str], rounds: int, seconds: int, litellm: str, cleanup: ExitStack) -> None:
    if "litellm" in rows and not litellm:
        print("LiteLLM is left out: give its command with --litellm.", file=sys.stderr)
        rows = [row for row in rows if row != "litellm"]
    comparisons = [each for row in rows for each in ROWS.get(row, [])]
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="keytoll-bench-")))
    set_up(folder, any(each.theirs == USUAL for each in comparisons), cleanup)
    customers = Customers(Settings())
    cleanup.enter_context(customers.served())
    contenders = Contenders(folder, customers.reported_units, cleanup)
    contenders.litellm_command = litellm

    if comparisons:
        runs = compare(comparisons, contenders, rounds, seconds)
        if CHECK_MANY in runs:
            report_memory(contenders.crowded_gateway)
        if FLOODED in runs:
            print(f"The floods caused {customers.fruitless_requests} requests on the bus.")
    if "streams" in rows:
        gateway = contenders.new_gateway()  # whose memory no other trial has touched
        pin([gateway])
        load.warm_up(PROXY, gateway)
        count, idle, held = load.hold_streams(gateway)
        print(f"The worker held {held:.0f} MB with {count:,} open streams, {idle:.0f} MB before.")
    if "llm-streams" in rows:
        gateway, upstream = contenders.metering_gateway, contenders.upstream
        pin([gateway])
        print(*llm_streams.report(gateway, upstream), sep="\n")


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise ValueError(text)
    return number


if __name__ == "__main__":
    every_row = [*ROWS, "streams", "llm-streams"]
    parser = argparse.ArgumentParser("scripts/bench", description="Measure the gate.")
    parser.add_argument("--rows", nargs="+", choices=every_row, default=every_row)
    parser.add_argument("--rounds", type=positive, default=5, help="default: 5")
    parser.add_argument("--seconds", type=positive, default=3, help="for each trial; default: 3")
    parser.add_argument("--litellm", default="", help="the command that starts LiteLLM's proxy")
    options = parser.parse_args()
    with ExitStack() as stack:
        main(options.rows, options.rounds, options.seconds, options.litellm, stack)
