"""The operator's commands at 100,000 dead letters and 100,000 imported rows.

    python -m benchmarks.ops.scale [letters] [import]

It prints Markdown. Each command is a new process, timed from its start to its exit. Processor
time is given too, as a busy machine blurs it far less.
"""

import asyncio
import json
import os
import statistics
import subprocess
import sys
import time
from contextlib import suppress

import aio_pika
import psutil

from keytoll_chassis import clock
from keytoll_chassis.messaging.bus import wrap
from keytoll_contracts.notifier import Mail, SendNotice
from tests.stack import KEYTOLL, temporary

SIZE = 100_000
GROUPS = 10
QUEUE = "keytoll.notifier.inbox"
TRACEBACK = '  File "courier.py", line 61, in deliver\n    await self._send(letter)\n' * 20


def processor_seconds(stack, names):
    roots = [psutil.Process(stack.info["pids"][name]) for name in names]
    family = [each for root in roots for each in (root, *root.children(recursive=True))]
    return sum(sum(each.cpu_times()[:2]) for each in family)


def run_once(stack, arguments, servers):
    before, began, peak = processor_seconds(stack, servers), time.perf_counter(), 0
    command = subprocess.Popen(
        [*KEYTOLL, *map(str, arguments)], env=stack.env, stdout=subprocess.DEVNULL
    )
    watched = psutil.Process(command.pid)
    while not (ended := os.wait4(command.pid, os.WNOHANG))[0]:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, watched.memory_info().rss)
        time.sleep(0.01)
    seconds = time.perf_counter() - began
    command.returncode = os.waitstatus_to_exitcode(ended[1])
    assert command.returncode == 0, arguments
    own = ended[2].ru_utime + ended[2].ru_stime
    return seconds, own, processor_seconds(stack, servers) - before, peak / 2**20


def measure(stack, label, *arguments, times=1, servers=("mongodb", "rabbitmq")):
    runs = [run_once(stack, arguments, servers) for _ in range(times)]
    seconds, own, others, peak = map(statistics.median, zip(*runs, strict=True))
    load = os.getloadavg()[0]
    print(
        f"| {label} | {seconds:.2f} | {own:.2f} + {others:.2f} | {peak:.0f} | {load:.1f} |",
        flush=True,
    )


def bury(stack, start):
    async def one(bus, number):
        mail = Mail(to=f"c{number}@example.com", template="welcome", account_id=f"acct_{number}")
        error = f"Resend answered {500 + number % GROUPS}."
        attempt = {"time": clock.now().isoformat(), "error_type": "Deferred", "error": error}
        headers = {"keytoll-attempts": json.dumps([attempt] * 6), "keytoll-traceback": TRACEBACK}
        body = wrap(SendNotice(mail=mail)).model_dump_json().encode()
        await bus.forward(body, headers, f"{QUEUE}.dead")

    async def batch(bus):
        await asyncio.gather(*(one(bus, number) for number in range(start, start + 250)))

    stack.on_bus(batch)


async def purge(bus):
    async with await aio_pika.connect(bus.urls[0]) as connection:
        queue = await (await connection.channel()).get_queue(QUEUE)
        return (await queue.purge()).message_count


def letters(stack):
    # Down, so that the first command collects them all, and no mail is sent.
    with stack.down("console"), stack.down("notifier"):
        measure(stack, "`dlq list`, with none", "dlq", "list", times=5)
        for start in range(0, SIZE, 250):
            bury(stack, start)
        measure(stack, "`dlq list`, collecting them all", "dlq", "list")
        measure(stack, "`dlq list`", "dlq", "list", times=5)
        measure(stack, "`dlq list --json`", "dlq", "list", "--json", times=3)
        replay = ("dlq", "replay", "--rate", 0, "--yes")
        measure(stack, "`dlq replay`, a tenth", *replay, "--error", "answered 500")
        measure(stack, "`dlq replay`, the rest", *replay, "--all")
        assert stack.on_bus(purge) == SIZE


def moving_in(stack):
    servers = ("mongodb", "rabbitmq", "accounts", "billing")
    for label, paying in (("", False), (", each with a Stripe customer", True)):
        path = stack.directory / "customers.csv"
        rows = (
            f"c{n}@{'pay' if paying else 'old'}{n % 5000}.example.com,pro,{os.urandom(20).hex()},"
            f"Customer {n},{f'cus_{n}' if paying else ''}\n"
            for n in range(SIZE)
        )
        path.write_text("email,tier,api_key,name,stripe_customer_id\n" + "".join(rows))
        before = stack.mongo.keytoll_accounts.keys.count_documents({})
        measure(stack, f"`keys import`{label}", "keys", "import", path, servers=servers)
        assert stack.mongo.keytoll_accounts.keys.count_documents({}) == before + SIZE
        if not paying:
            measure(stack, "The same file again", "keys", "import", path, servers=servers)


if __name__ == "__main__":
    parts = {"letters": letters, "import": moving_in}
    chosen = [parts[name] for name in sys.argv[1:] or parts]
    with temporary() as sandbox:
        print("| Command | Seconds | Processor: own + servers | Peak MB | Load |")
        print("|---|---|---|---|---|")
        for part in chosen:
            part(sandbox)
