"""`scripts/chaos`. If a promise was broken, it keeps the history and the logs and exits with 1."""

import argparse
import asyncio
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from pydantic_core import to_json

from tests.chaos import checker
from tests.chaos.deployment import deployed
from tests.chaos.run import run
from tests.chaos.sabotage import SABOTAGES

_SHOWN = 5  # for each promise


def main():
    parser = argparse.ArgumentParser("scripts/chaos", description="Try to break the promises.")
    parser.add_argument("--seed", type=int, required=True, help="chooses the visits and the faults")
    parser.add_argument("--customers", type=int, default=200)
    parser.add_argument("--faults", type=int, default=20)
    parser.add_argument("--cluster", action="store_true", help="run each server as a cluster")
    parser.add_argument("--without", choices=SABOTAGES, help="disable this: the run should fail")
    parser.add_argument("--keep", action="store_true", help="keep the history and logs in any case")
    options = parser.parse_args()
    if options.customers < 1 or options.faults < 0:
        parser.error("give at least one customer, and no negative number of faults")

    began, directory = time.monotonic(), Path(tempfile.mkdtemp(prefix="keytoll-chaos-")).resolve()
    print(f"Seed {options.seed}, in {directory}", flush=True)
    with deployed(directory, options.cluster, options.without) as deployment:
        work = run(deployment, options.seed, options.customers, options.faults)
        history, final = asyncio.run(work)
    violations = checker.check(history, final)
    print(*summary(history, final), f"It took {time.monotonic() - began:.0f} s.", sep="\n")
    shown = Counter()
    for violation in violations:
        shown[violation.promise] += 1
        if shown[violation.promise] <= _SHOWN:
            print(f"BROKEN {violation}")
    print(f"Violations by promise: {dict(shown)}" if violations else "Every promise held.")
    if violations or options.keep:
        record = {"history": history, "final": final, "violations": violations}
        (directory / "history.json").write_bytes(to_json(record, indent=1))
    else:
        shutil.rmtree(directory)
    return int(bool(violations))


def summary(history, final):
    customers, steady = history.customers, checker.calls_while_up(history)
    calls = [call for customer in customers for call in customer.calls]
    tries = [
        call
        for customer in customers
        for call in customer.calls
        if call.began > customer.ended_keys.get(call.key_id, float("inf"))
    ]
    late = [call for each in customers for call, _ in checker.late_admissions(each)]
    failed = sum(call.status != 200 for call in steady)
    slowest = max((call.ended - call.began for call in steady), default=0)
    yield f"Customers who paid: {sum(each.tier is not None for each in customers)}"
    yield f"Account routes, by status (0 is no answer): {dict(sorted(history.answers.items()))}"
    yield f"Customers' calls: {len(calls)}, {len(tries)} with an ended key; {len(late)} passed"
    yield f"Steady calls with the gate up: {len(steady)}; {failed} failed; slowest {slowest:.2f} s"
    yield f"Overage invoiced: {sum(h.overage_cents for h in final.customer_states.values())} cents"
    yield f"Mails: {sum(h.mails.total() for h in final.customer_states.values())}"
    yield f"Dead letters replayed: {final.replayed}"
    for fault in (fault for fault in history.faults if fault.recovered):
        seconds = fault.recovered - fault.began
        yield f"Account routes worked {seconds:.1f} s after: {fault.kind} {fault.target}"


sys.exit(main())
