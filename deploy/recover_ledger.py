"""After a restore, adds to the overage ledger what Stripe has billed since the backup.

Without those entries billing would charge the same calls again. Run it with billing's variables
while billing is stopped. It only reads from Stripe, and is safe to run twice.
"""

import asyncio
import sys
from contextlib import closing

from keytoll_billing.overage.recovery import recover_ledger
from keytoll_billing.stripe_api import Connection, Rejected
from keytoll_chassis.config.settings import Settings
from keytoll_chassis.errors import ConfigError, Unavailable
from keytoll_chassis.storage.mongo import Database


async def main() -> None:
    settings = Settings()
    with closing(Database(settings.require("mongodb_url"), "keytoll_billing")) as database:
        async with Connection.open(settings) as stripe:
            print(f"Entries added to the ledger: {await recover_ledger(stripe, database, print)}.")


if __name__ == "__main__":
    try:
        asyncio.run(main())
    except (ConfigError, Rejected, Unavailable) as error:
        sys.exit(str(error))
