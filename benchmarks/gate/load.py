"""Putting load on one server, and checking that it answered and counted every call."""

import asyncio
import json
import resource
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import aiohttp
import psutil

from benchmarks.gate.contenders import HERE, Contender
from benchmarks.gate.customers import key
from benchmarks.gate.trials import FEW, STREAMS, Trial
from tests.programs import program

_FLOOD_CONNECTIONS = 16
_OTHER_FILES = 200  # that a worker has open besides its streams
_REPORT_SECONDS = 120


@dataclass(frozen=True)
class Run:
    rate: float
    p50: float  # microseconds, like the rest
    p99: float
    cpu: float
    redis_cpu: float
    upstream_cpu: float


def warm_up(trial: Trial, contender: Contender) -> None:
    """One call with each key. Unlike wrk, this tells a 200 from the other statuses below 400."""
    numbers = iter(range(trial.keys))
    url = f"http://127.0.0.1:{contender.port}{trial.path}"
    method = "POST" if trial.body else "GET"

    async def call_in_turn(session: aiohttp.ClientSession) -> None:
        for number in numbers:
            headers = {"X-API-Key": key(number).decode(), "Content-Type": "application/json"}
            async with session.request(method, url, headers=headers, data=trial.body) as answer:
                body = await answer.read()
                if answer.status != 200:
                    raise RuntimeError(f"{trial.title}: {answer.status} {body[:300]!r}")

    async def call_all() -> None:
        async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
            await asyncio.gather(*(call_in_turn(session) for _ in range(200)))

    before = _counted(contender)
    asyncio.run(call_all())
    _check_count(trial, contender, before, trial.keys, unanswered=0)


def measure(trial: Trial, contender: Contender, upstream: Contender, seconds: int) -> Run:
    groups = [contender.processes, [contender.redis] if contender.redis else [], [upstream.process]]
    url = f"http://127.0.0.1:{contender.port}{trial.path}"
    command = [program("wrk"), "-t1", f"-c{trial.connections}", f"-d{seconds}s", "--timeout=10s"]
    command += ["-s", str(HERE / "calls.lua"), url, "--", str(trial.keys)]
    if trial.body:
        command.append(trial.body)

    counted = _counted(contender)
    before = [_cpu_seconds(group) for group in groups]
    with _flooded(url, seconds) if trial.flooded else nullcontext():
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    after = [_cpu_seconds(group) for group in groups]

    result = json.loads(output.splitlines()[-1])
    calls = result["calls"]
    if result["errors"] or not calls:
        raise SystemExit(f"{trial.title}: not every call succeeded, so the run is void:\n{output}")
    # wrk ends with a call under way on each connection.
    _check_count(trial, contender, counted, calls, unanswered=trial.connections)
    _wait_until_idle(contender)
    per_call = [(end - start) * 1e6 / calls for start, end in zip(before, after, strict=True)]
    return Run(calls / result["seconds"], result["p50"], result["p99"], *per_call)


def hold_streams(contender: Contender) -> tuple[int, float, float]:
    """How many event streams were open at once, and the worker's megabytes before and with them."""
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    # Each takes two files, and a worker keeps some of its connections for other callers.
    count = min(STREAMS, (most_files - _OTHER_FILES) // 2 * 10 // 11)
    numbers = iter(range(count))
    streams: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []
    request = b"GET /v1/stream HTTP/1.1\r\nHost: bench\r\nX-API-Key: %b\r\n\r\n"

    async def open_in_turn() -> None:
        for number in numbers:
            reader, writer = await asyncio.open_connection("127.0.0.1", contender.port)
            streams.append((reader, writer))
            writer.write(request % key(number % FEW))
            head = await reader.readuntil(b"\r\n\r\n")
            if not head.startswith(b"HTTP/1.1 200"):
                raise RuntimeError(f"Stream {number} got {head!r}")
            await reader.readuntil(b"data: {}")

    async def hold() -> float:
        await asyncio.gather(*(open_in_turn() for _ in range(100)))
        for reader, _ in streams:  # a second event shows that each is still open
            await reader.readuntil(b"data: {}")
        held = megabytes(contender)
        for _, writer in streams:
            writer.close()
        return held

    idle = megabytes(contender)
    return count, idle, asyncio.run(asyncio.wait_for(hold(), 120))


def megabytes(contender: Contender) -> float:
    """Of its largest process, which is the worker."""
    return max(process.memory_info().rss for process in contender.processes) / 1e6


def _cpu_seconds(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def _wait_until_idle(contender: Contender) -> None:
    """A slow server still has calls queued when wrk ends, and the next one runs on its core."""
    for _ in range(50):
        before = _cpu_seconds(contender.processes)
        time.sleep(0.1)
        if _cpu_seconds(contender.processes) - before < 0.025:
            return


def _counted(contender: Contender) -> int:
    """Once no more is on its way, so that one trial's reports are not work for the next."""
    if contender.counted is None:
        return 0
    last, now = None, contender.counted()
    while now != last:
        time.sleep(0.1)
        last, now = now, contender.counted()
    return now


def _check_count(
    trial: Trial, contender: Contender, before: int, calls: int, unanswered: int
) -> None:
    if contender.counted is None:
        return
    least, most = calls * trial.cost, (calls + unanswered) * trial.cost
    give_up = time.monotonic() + _REPORT_SECONDS
    while (units := _counted(contender) - before) < least and time.monotonic() < give_up:
        time.sleep(0.2)
    if not least <= units <= most:
        raise SystemExit(f"{trial.title}: {calls} calls counted as {units}, so the run is void.")


@contextmanager
def _flooded(url: str, seconds: int) -> Iterator[None]:
    """Meanwhile, more connections send made-up keys as fast as they are refused."""
    command = [program("wrk"), "-t1", f"-c{_FLOOD_CONNECTIONS}", f"-d{seconds}s"]
    command += ["-s", str(HERE / "flood.lua"), url]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as flood:
        yield
    if flood.returncode:
        raise SystemExit("The flood failed, so the run is void.")
