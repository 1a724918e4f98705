"""What each handler is given."""

from keytoll_accounts import records
from keytoll_accounts.plans import Plans
from keytoll_chassis.service import Chassis


class App:
    def __init__(self, chassis: Chassis) -> None:
        self.config = chassis.config
        self.plans = Plans(chassis.config)
        self.bus = chassis.bus
        self.sealer = chassis.sealer
        self.peppers = chassis.settings.peppers
        self.store = store = chassis.store
        self.addresses = store.collection(records.Address)
        self.accounts = store.collection(records.Account)
        self.tier_plans = store.collection(records.TierPlan)
        self.keys = store.collection(records.Key)
        self.erased_keys = store.collection(records.ErasedKey)
        self.tokens = store.collection(records.SignInToken)
        self.sessions = store.collection(records.Session)
        self.usage = store.collection(records.MonthUsage)
        self.notices = store.collection(records.SentNotice)
        self.audit = store.collection(records.AuditRecord)
