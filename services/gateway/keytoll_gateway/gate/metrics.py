"""The gate's metrics. What is counted for every call is a plain number until the next flush."""

from collections import defaultdict

from prometheus_client import Counter, Histogram

calls: defaultdict[str, int] = defaultdict(int)
upstream_answers: defaultdict[int, int] = defaultdict(int)
give_backs: defaultdict[str, int] = defaultdict(int)
settled: defaultdict[str, int] = defaultdict(int)
redis_seconds: list[float] = []

_CALLS = Counter("keytoll_gate_calls", "Calls that the gate decided on.", ["outcome"])
_ANSWERS = Counter("keytoll_upstream_answers", "Forwarded calls, by how they ended.", ["status"])
_GIVE_BACKS = Counter("keytoll_gate_give_backs", "Calls returned after a 5xx.", ["result"])
_SETTLED = Counter("keytoll_gate_metered_calls", "Metered calls, by their charge.", ["charge"])
LOOKUPS = Counter("keytoll_gate_lookups", "Requests to accounts for grants.", ["reason"])
REPORTED = Counter("keytoll_gate_reported_accounts", "Accounts whose totals the broker took.")
_REDIS_SECONDS = Histogram(
    "keytoll_gate_redis_seconds",
    "The time to decide one batch of calls.",
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5),
)


async def flush() -> None:
    while redis_seconds:
        _REDIS_SECONDS.observe(redis_seconds.pop())
    for counter, pending in (
        (_CALLS, calls),
        (_ANSWERS, upstream_answers),
        (_GIVE_BACKS, give_backs),
        (_SETTLED, settled),
    ):
        while pending:
            label, count = pending.popitem()
            counter.labels(label).inc(count)
