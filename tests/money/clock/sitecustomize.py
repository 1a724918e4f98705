"""Sets the wall clock of each Python process that has this folder on its PYTHONPATH.

The clock runs ahead of the real one by the seconds in the file `offset` under MONEY_CLOCK. A
process shows which offset it has taken in a file named for its id.
"""

import os
import threading
import time
from pathlib import Path

import time_machine

from keytoll_gateway.gate.state import periods

FOLDER = Path(os.environ["MONEY_CLOCK"])


def follow(traveller):
    taken = 0
    while True:
        mine = FOLDER / f"{os.getpid()}.taken"
        offset = int((FOLDER / "offset").read_text())
        if offset != taken or not mine.exists():
            traveller.shift(offset - taken)
            taken = offset
            mine.write_text(str(taken))
        time.sleep(0.1)


_traveller = time_machine.travel(time.time()).start()
time.time()  # it ticks only from its first reading
threading.Thread(target=follow, args=[_traveller], daemon=True).start()
periods.fake_clock = periods.now_ms  # the gate would take the time from Redis
