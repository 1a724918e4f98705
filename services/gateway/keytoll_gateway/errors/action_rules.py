"""Which next steps are open to a refused caller. Plain rules, with no I/O."""

from dataclasses import dataclass
from enum import Enum, auto

from keytoll_catalog.packs import can_use_credits
from keytoll_catalog.upgrades import can_move_to_any, larger_tiers
from keytoll_chassis.config import Config
from keytoll_contracts.access import PlanChanges, Status
from keytoll_contracts.errors import ErrorCode


@dataclass(frozen=True)
class ActionContext:
    """What decides which steps are open. By default, that of a caller who is not known."""

    signing_up: bool = False  # the refused request was a card signup
    buying_credits: bool = False  # the refused request was about a pack
    tier_to_confirm: str | None = None  # a change to it would leave credits unusable
    by_session: bool = False  # and not by key
    restricted: bool = False  # its key may not manage the account
    status: Status | None = None  # None if the account was not read
    subscribed: bool = False  # the account has a Stripe subscription that has not ended
    plan_changes: PlanChanges = "portal"
    tier: str | None = None  # with its limits, it decides which tiers would be better
    daily_calls: int | None = None
    monthly_calls: int | None = None


class Step(Enum):
    """The wording of each is in actions.py."""

    CHECKOUT_BY_MAIL = auto()
    SIGN_UP = auto()
    RECOVER = auto()
    SIGN_IN = auto()
    LIST_KEYS = auto()
    RAISE_SPEND_CAP = auto()
    TOP_UP_ON_CARD = auto()
    TOP_UP_BY_CHECKOUT = auto()
    TOP_UP_IN_ANOTHER_WAY = auto()
    CONFIRM_TIER = auto()
    CHECKOUT = auto()
    CHANGE_TIER = auto()
    UPGRADE_BY_CHECKOUT = auto()
    UPGRADE_IN_PORTAL = auto()
    UPGRADE_ON_CARD = auto()
    RESTART_ON_CARD = auto()
    PAY_IN_PORTAL = auto()
    CHANGE_CARD_IN_PORTAL = auto()
    CANCEL_IN_PORTAL = auto()
    ASK_THE_OWNER = auto()
    ASK_THE_OWNER_TO_TOP_UP = auto()
    ASK_THE_OWNER_FOR_A_KEY = auto()
    CONTACT_THE_SELLER = auto()


def tiers_to_offer(code: ErrorCode, context: ActionContext, config: Config) -> list[str]:
    """After a limit, those that would lift it at once. A downgrade waits for the period's end."""
    if context.tier_to_confirm:
        return [context.tier_to_confirm]
    if context.buying_credits:
        tiers = config.self_serve_tiers
        return [name for name in tiers if can_use_credits(config.tiers[name].limits)]
    if code not in (
        ErrorCode.TIER_LIMIT_EXCEEDED,
        ErrorCode.INSUFFICIENT_CREDITS,
        ErrorCode.QUOTA_EXCEEDED,
        ErrorCode.SPEND_CAP_REACHED,
    ):
        return config.self_serve_tiers
    present = context.tier or ""
    if code == ErrorCode.TIER_LIMIT_EXCEEDED:
        return larger_tiers(config, present, "day", context.daily_calls)
    count_overage = code != ErrorCode.SPEND_CAP_REACHED  # more overage is no help there
    return larger_tiers(config, present, "month", context.monthly_calls, count_overage)


def steps_after(code: ErrorCode, context: ActionContext, config: Config) -> list[Step]:
    """The best comes first."""
    checkout = [Step.CHECKOUT_BY_MAIL] if config.checkout_tiers else []
    ways_in = [*checkout, Step.SIGN_UP] if config.signup else checkout
    if code == ErrorCode.AUTHENTICATION_REQUIRED:
        return [*ways_in, Step.RECOVER, Step.SIGN_IN]
    if code == ErrorCode.SIGNUP_REFUSED:
        return [*checkout, Step.SIGN_IN]
    if code == ErrorCode.GONE or (context.signing_up and code == ErrorCode.CARD_DECLINED):
        return ways_in
    if context.signing_up and code in (ErrorCode.VALIDATION_ERROR, ErrorCode.FORBIDDEN):
        return checkout
    if code == ErrorCode.KEY_BUDGET_REACHED:
        return [Step.ASK_THE_OWNER_FOR_A_KEY]
    steps = _for_an_account(code, context, config)
    if context.restricted and steps and steps[0] is not Step.CONTACT_THE_SELLER:
        return list(dict.fromkeys(_through_the_owner(step) for step in steps))
    return steps


def _through_the_owner(step: Step) -> Step:
    if step in (Step.TOP_UP_ON_CARD, Step.TOP_UP_BY_CHECKOUT, Step.TOP_UP_IN_ANOTHER_WAY):
        return Step.ASK_THE_OWNER_TO_TOP_UP
    return Step.ASK_THE_OWNER


def _for_an_account(code: ErrorCode, context: ActionContext, config: Config) -> list[Step]:
    if context.status == "suspended":
        return _while_suspended(code, context)
    match code:
        case ErrorCode.TOO_MANY_KEYS:
            return [Step.LIST_KEYS]
        case ErrorCode.TIER_LIMIT_EXCEEDED:
            return _upgrades(code, context, config) or [Step.CONTACT_THE_SELLER]
        case ErrorCode.INSUFFICIENT_CREDITS:
            steps = [*_top_ups(context, config), *_upgrades(code, context, config)]
            return steps or [Step.CONTACT_THE_SELLER]
        case ErrorCode.QUOTA_EXCEEDED:
            steps = [*_upgrades(code, context, config), *_top_ups(context, config)]
            return steps or [Step.CONTACT_THE_SELLER]
        case ErrorCode.SPEND_CAP_REACHED:
            upgrades = _upgrades(code, context, config)
            return [Step.RAISE_SPEND_CAP, *upgrades, *_top_ups(context, config)]
        case ErrorCode.VALIDATION_ERROR if context.tier_to_confirm:
            return [Step.CONFIRM_TIER]
        case ErrorCode.CARD_DECLINED if context.buying_credits and context.subscribed:
            return [Step.TOP_UP_BY_CHECKOUT, Step.CHANGE_CARD_IN_PORTAL]
        case ErrorCode.CARD_DECLINED if context.buying_credits:
            return [Step.TOP_UP_BY_CHECKOUT]
        case ErrorCode.FORBIDDEN if context.buying_credits:  # its tier has no monthly quota
            return _upgrades(code, context, config) or [Step.CONTACT_THE_SELLER]
        case ErrorCode.SUBSCRIPTION_INACTIVE:
            return _ways_back(context, config)
        case ErrorCode.CARD_DECLINED if _can_check_out(context, config):
            return [Step.CHECKOUT, Step.CHANGE_CARD_IN_PORTAL]
        case ErrorCode.CARD_DECLINED:
            return [Step.CHANGE_CARD_IN_PORTAL]
        case ErrorCode.FORBIDDEN if context.subscribed and context.plan_changes == "none":
            return [Step.CONTACT_THE_SELLER]
    return []


def _while_suspended(code: ErrorCode, context: ActionContext) -> list[Step]:
    if code != ErrorCode.FORBIDDEN:
        return []
    if context.by_session and context.subscribed:
        return [Step.CONTACT_THE_SELLER, Step.CANCEL_IN_PORTAL]
    return [Step.CONTACT_THE_SELLER]


def _can_check_out(context: ActionContext, config: Config) -> bool:
    return context.status is not None and not context.subscribed and bool(config.checkout_tiers)


def _top_ups(context: ActionContext, config: Config) -> list[Step]:
    if not config.packs:
        return []
    if context.subscribed:  # any other account is unlikely to have a card on file
        return [Step.TOP_UP_ON_CARD, Step.TOP_UP_IN_ANOTHER_WAY]
    return [Step.TOP_UP_BY_CHECKOUT]


def _upgrades(code: ErrorCode, context: ActionContext, config: Config) -> list[Step]:
    better = tiers_to_offer(code, context, config)
    if better and context.subscribed and context.status != "active":
        return _ways_to_pay(context)  # an upgrade is refused until the open invoice is paid
    if not can_move_to_any(config, better, context.subscribed, context.plan_changes):
        return []
    if not context.subscribed:
        return [Step.UPGRADE_BY_CHECKOUT, Step.CHECKOUT]
    if context.plan_changes == "api":
        return [Step.UPGRADE_ON_CARD, Step.CHANGE_TIER]
    return [Step.UPGRADE_IN_PORTAL, Step.CHANGE_TIER]


def _ways_to_pay(context: ActionContext) -> list[Step]:
    if context.plan_changes == "none":  # the seller may have written the invoice off
        return [Step.PAY_IN_PORTAL, Step.CONTACT_THE_SELLER]
    return [Step.PAY_IN_PORTAL]


def _ways_back(context: ActionContext, config: Config) -> list[Step]:
    if context.subscribed or context.status is None:
        return _ways_to_pay(context)
    if config.checkout_tiers:
        return [Step.CHECKOUT]
    if config.self_serve_tiers:
        return [Step.RESTART_ON_CARD]
    return [Step.CONTACT_THE_SELLER]
