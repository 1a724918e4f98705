"""What each handler is given."""

from keytoll_accounts.accounts.records import Account, ReservedEmail
from keytoll_accounts.audit.records import AuditRecord
from keytoll_accounts.keys.records import ErasedKey, Key
from keytoll_accounts.notices.records import SentNotice
from keytoll_accounts.plans.records import TierPlan
from keytoll_accounts.plans.registry import Plans
from keytoll_accounts.sign_in.records import Session, SignInToken
from keytoll_accounts.usage.records import MonthUsage
from keytoll_chassis.service import Chassis


class App:
    def __init__(self, chassis: Chassis) -> None:
        self.config = chassis.config
        self.plans = Plans(chassis.config)
        self.bus = chassis.bus
        self.sealer = chassis.sealer
        self.peppers = chassis.settings.peppers
        self.store = store = chassis.store
        self.reserved_emails = store.collection(ReservedEmail)
        self.accounts = store.collection(Account)
        self.tier_plans = store.collection(TierPlan)
        self.keys = store.collection(Key)
        self.erased_keys = store.collection(ErasedKey)
        self.tokens = store.collection(SignInToken)
        self.sessions = store.collection(Session)
        self.usage = store.collection(MonthUsage)
        self.notices = store.collection(SentNotice)
        self.audit = store.collection(AuditRecord)
