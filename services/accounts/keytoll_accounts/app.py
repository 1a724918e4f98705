"""What each handler is given."""

from keytoll_accounts.accounts.records import (
    AccountRepository,
    ReservedEmailRepository,
)
from keytoll_accounts.audit.records import AuditRepository
from keytoll_accounts.breakdown.records import BudgetRepository, LineRepository
from keytoll_accounts.credits.records import GrantRepository, WalletRepository
from keytoll_accounts.keys.records import ErasedKeyRepository, KeyRepository
from keytoll_accounts.notices.records import NoticeRepository
from keytoll_accounts.plans.records import TierPlanRepository
from keytoll_accounts.plans.registry import Plans
from keytoll_accounts.sign_in.records import (
    SessionRepository,
    TokenRepository,
)
from keytoll_accounts.usage.records import UsageRepository
from keytoll_chassis.service import Chassis


class App:
    def __init__(self, chassis: Chassis) -> None:
        self.config = chassis.config
        self.plans = Plans(chassis.config)
        self.bus = chassis.bus
        self.sealer = chassis.sealer
        self.peppers = chassis.settings.peppers
        self.store = store = chassis.store
        self.reserved_emails = ReservedEmailRepository(store)
        self.accounts = AccountRepository(store)
        self.tier_plans = TierPlanRepository(store)
        self.keys = KeyRepository(store)
        self.erased_keys = ErasedKeyRepository(store)
        self.tokens = TokenRepository(store)
        self.sessions = SessionRepository(store)
        self.usage = UsageRepository(store)
        self.usage_lines = LineRepository(store)
        self.budget_usage = BudgetRepository(store)
        self.wallets = WalletRepository(store)
        self.credit_grants = GrantRepository(store)
        self.notices = NoticeRepository(store)
        self.audit = AuditRepository(store)
