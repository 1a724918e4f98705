"""Where `recover_ledger.py` of release 0.1 imports `Database` from."""

from keytoll_chassis.storage.mongo import Database

__all__ = ["Database"]
