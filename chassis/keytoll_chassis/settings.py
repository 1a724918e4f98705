"""Where `recover_ledger.py` of release 0.1 imports `Settings` from."""

from keytoll_chassis.config.settings import Settings

__all__ = ["Settings"]
