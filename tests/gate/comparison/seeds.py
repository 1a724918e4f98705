"""Running many seeds. `KEYTOLL_TEST_SEEDS=5000` runs the first 5,000, and `=17-17` just one."""

import os
from concurrent.futures import ThreadPoolExecutor

AT_ONCE = 4
_FAILURES_SHOWN = 8


def check_seeds(check, default):
    """Calls `check(seed)` for each, and fails with those for which it raised."""
    seeds = default
    if wanted := os.environ.get("KEYTOLL_TEST_SEEDS"):
        first, _, last = wanted.partition("-")
        seeds = range(int(first), int(last) + 1) if last else range(int(first))

    def failure(seed):
        try:
            check(seed)
        except Exception as error:
            return "\n".join(
                [
                    f"Seed {seed}: {type(error).__name__}: {error!s:.1500}",
                    *getattr(error, "__notes__", []),
                ]
            )
        return None

    with ThreadPoolExecutor(AT_ONCE) as pool:
        failures = [each for each in pool.map(failure, seeds) if each]
    if failures:
        shown = "\n".join(failures[:_FAILURES_SHOWN])
        raise AssertionError(f"{len(failures)} of {len(seeds)} seeds failed.\n{shown}")
