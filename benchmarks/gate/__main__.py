import argparse
import asyncio
import os
import platform
import secrets
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import psutil
from redis import Redis

from benchmarks.gate import tables
from benchmarks.gate.contenders import HERE, Contenders, flooded, measure
from benchmarks.gate.customers import FEW, MANY, Customers
from benchmarks.gate.tables import CHECK, CHECK_MANY, DIRECT, EMPTY, FLOODED, NGINX, PROXY, USUAL
from keytoll_chassis.config.settings import Settings
from keytoll_sandbox import servers


def environment(backing: servers.Servers) -> dict[str, str]:
    return {
        "KEYTOLL_CONFIG": str(HERE / "keytoll.toml"),
        "KEYTOLL_LOG_LEVEL": "warning",
        "KEYTOLL_MONGODB_URL": backing.mongodb,
        "KEYTOLL_RABBITMQ_URL": backing.rabbitmq,
        "KEYTOLL_REDIS_URL": backing.redis,
        "KEYTOLL_KEY_PEPPER": secrets.token_hex(32),
        "KEYTOLL_SEALING_SECRET": secrets.token_hex(32),
        "KEYTOLL_UPSTREAM_SECRET": secrets.token_hex(32),
        "KEYTOLL_STRIPE_WEBHOOK_SECRET": f"whsec_{secrets.token_hex(24)}",
    }


def main(rounds: int, seconds: int, cleanup: ExitStack) -> None:
    # Always servers of its own, since it fills them with made-up customers.
    for name in [name for name in os.environ if name.startswith("KEYTOLL_")]:
        del os.environ[name]
    cores, load = sorted(os.sched_getaffinity(0)), os.getloadavg()[0]
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="keytoll-bench-")))
    backing = cleanup.enter_context(servers.running(folder))
    os.environ.update(env := environment(backing))
    redis = cleanup.enter_context(Redis.from_url(backing.redis))
    redis_process = psutil.Process(redis.info()["process_id"])
    customers = Customers(Settings())
    cleanup.enter_context(customers.served())

    start = Contenders(folder, env, cleanup)
    api = start.nginx()
    direct, nginx, gateway = start.nginx(), start.nginx(proxying=api), start.gateway(api)
    empty, usual = start.baseline("empty"), start.baseline("usual")
    asyncio.run(customers.load())
    trials = {
        EMPTY: (empty, "/gate/check", FEW),
        CHECK: (gateway, "/gate/check", FEW),
        CHECK_MANY: (gateway, "/gate/check", MANY),
        USUAL: (usual, "/gate/check", FEW),
        DIRECT: (direct, "/v1/brands", FEW),
        NGINX: (nginx, "/v1/brands", FEW),
        PROXY: (gateway, "/v1/brands", FEW),
    }
    # Whichever server is measured has a core to itself, and all the rest share the others.
    measured = {each.process for each in (direct, nginx, gateway, empty, usual)}
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        for thread in process.threads():
            os.sched_setaffinity(
                thread.id, cores[-1:] if process in measured else cores[:-1] or cores
            )

    for name in (EMPTY, CHECK, USUAL, PROXY):  # to warm up
        measure(*trials[name], 64, 1, redis_process)
    psutil.cpu_times_percent()  # its next call tells of the time since this one
    loaded: tables.Runs = defaultdict(list)
    alone: tables.Runs = defaultdict(list)
    for number in range(1, rounds + 1):
        print(f"Round {number} of {rounds}", file=sys.stderr)
        for name in (NGINX, PROXY, USUAL, EMPTY, CHECK, CHECK_MANY):
            loaded[name].append(measure(*trials[name], 64, seconds, redis_process))
            # Or the reports that one trial has left over would be charged to the next.
            redis.delete("gate:unreported", "gate:reporting")
        time.sleep(3)  # for the refreshes that the last trial has queued
        for name in (EMPTY, CHECK, DIRECT, NGINX, PROXY):
            alone[name].append(measure(*trials[name], 1, 1, redis_process))

    stolen = psutil.cpu_times_percent().steal
    for _ in range(rounds):
        with flooded(gateway, seconds):
            loaded[FLOODED].append(measure(*trials[CHECK], 64, seconds, redis_process))
    print(
        f"{len(cores)} cores ({platform.machine()}), Python {platform.python_version()}, load "
        f"{load:.1f} at the start, {stolen:.0f}% of the processor taken by the host.\n"
        f"Medians of {rounds} rounds of {seconds} s. Redis held "
        f"{redis.info()['used_memory'] / MANY:,.0f} bytes for each account with its key.\n"
        f"The floods caused {customers.fruitless_requests} requests on the bus."
    )
    megabytes = gateway.process.memory_info().rss / 1e6
    print(
        *tables.bars(loaded, megabytes), *tables.rates(loaded), *tables.latencies(alone), sep="\n"
    )


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise ValueError(text)
    return number


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/bench", description="Measure the gate.")
    parser.add_argument("--rounds", type=positive, default=5, help="default: 5")
    parser.add_argument("--seconds", type=positive, default=4, help="for each trial; default: 4")
    options = parser.parse_args()
    with ExitStack() as stack:
        main(options.rounds, options.seconds, stack)
