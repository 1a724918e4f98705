"""The two records that `recover_ledger.py` of release 0.1 imports from here."""

from keytoll_billing.customers.records import Customer
from keytoll_billing.overage.records import Entry

__all__ = ["Customer", "Entry"]
