"""Signing up with a card and no checkout. Each card and each email address does so once."""

import structlog

from keytoll_billing.app import App
from keytoll_billing.checkout import purchases
from keytoll_billing.checkout.records import SignupClaim
from keytoll_billing.customers import linking
from keytoll_billing.customers.locking import LockedCustomer, lock
from keytoll_billing.notices.board import reporting_refusals
from keytoll_billing.stripe_api import Declined, Rejected
from keytoll_billing.stripe_api.models import Card
from keytoll_billing.subscriptions.sync import sync_customer
from keytoll_chassis.errors import Refused
from keytoll_chassis.ids import new_id
from keytoll_chassis.messaging.bus import unwrap
from keytoll_chassis.messaging.handlers import handler
from keytoll_contracts.accounts import IssueSignupKey, NoteRefusedSignup, ReserveAccount
from keytoll_contracts.billing import CardSetup, SignUpWithCard, StartCardSetup
from keytoll_contracts.errors import ErrorCode
from keytoll_contracts.keys import IssuedKey
from keytoll_contracts.subscription import Origin

log = structlog.get_logger()


@handler
async def start_card_setup(app: App, request: StartCardSetup) -> CardSetup:
    _signup_tier(app)
    async with reporting_refusals(app, "enter a card"):
        intent_id, secret = await app.stripe.cards.start_setup()
    return CardSetup(setup_intent_id=intent_id, sealed_client_secret=app.sealer.seal(secret))


@handler
async def sign_up_with_card(app: App, request: SignUpWithCard) -> IssuedKey:
    stored = await app.idempotency.stored_reply()
    if stored:  # billing died between its commit and its answer
        return unwrap(request, stored)
    tier = _signup_tier(app)
    async with reporting_refusals(app, "sign up with a card"):
        # The card comes first, so that asking about an address always costs a real one.
        if request.setup_intent_id:
            card = await _browsers_card(app, request, request.setup_intent_id)
        else:
            card = await _agents_card(app, request)
        return await _sign_up(app, request, card, tier)


async def _sign_up(app: App, request: SignUpWithCard, card: Card, tier: str) -> IssuedKey:
    reservation = await app.bus.request(ReserveAccount(email=request.email))
    account_id, exists = reservation.account_id, reservation.status is not None
    try:
        intent_id = request.setup_intent_id
        if intent_id:
            claim = SignupClaim(id=intent_id, account_id=account_id, signup_id=intent_id)
            if not await app.claims.take(claim):
                raise Refused(ErrorCode.SIGNUP_REFUSED)
        async with (
            app.store.leases.hold(f"card:{card.fingerprint}"),
            lock(app, account_id, request.email) as locked,
        ):
            stored = await app.idempotency.stored_reply()
            if stored:  # another try of it ended meanwhile
                return unwrap(request, stored)
            claim = await _subscribe(app, locked, card, tier, exists)
            return await _issue_key(app, locked, claim, request.client)
    except Refused as refused:
        if refused.code != ErrorCode.SIGNUP_REFUSED:
            raise
        if exists:
            await app.bus.send(NoteRefusedSignup(account_id=account_id, client=request.client))
        raise Refused(ErrorCode.SIGNUP_REFUSED) from None


def _signup_tier(app: App) -> str:
    if app.config.signup is None:
        raise Refused(ErrorCode.GONE)
    return app.config.signup.tier


async def _browsers_card(app: App, request: SignUpWithCard, intent_id: str) -> Card:
    token = request.sealed_turnstile_token
    signup = f"{request.email} {intent_id}"
    if not token or not await app.turnstile.passes(app.sealer.open(token), signup):
        raise Refused(
            ErrorCode.FORBIDDEN, "The browser check failed. Reload the page and try again."
        )
    return _require_card(await app.stripe.cards.verified_by(intent_id), "setup_intent_id")


async def _agents_card(app: App, request: SignUpWithCard) -> Card:
    cards, field = app.stripe.cards, "payment_method_id"
    card_id = request.payment_method_id
    card = _require_card(await cards.get(card_id) if card_id else None, field)
    if card.customer_id:
        return card  # it is refused later, unless this is a retry of its own signup
    try:
        await cards.verify(card.id, app.config.site.dashboard)
    except Rejected as rejected:
        log.warning("Stripe refused a SetupIntent", error=str(rejected))
        card = _require_card(await cards.get(card.id), field)
        if card.customer_id:
            return card  # another try of this request has just attached it
        if rejected.param == "payment_method" or rejected.code.startswith("payment_method_"):
            raise Declined("This PaymentMethod can no longer be used. Make another.") from None
        raise
    return card


def _require_card(card: Card | None, field: str) -> Card:
    if card is None:
        raise Refused(ErrorCode.VALIDATION_ERROR, f"{field}: Stripe knows no such id.", field)
    if card.fingerprint is None:
        raise Declined("Signing up takes a card. Use one, or subscribe through checkout.")
    return card


async def _subscribe(
    app: App, locked: LockedCustomer, card: Card, tier: str, exists: bool
) -> SignupClaim:
    """Takes up a half-done signup of this card and address where it stopped."""
    claim_id, account_id = f"card:{card.fingerprint}", locked.customer.id
    earlier = await app.claims.get(claim_id)
    used = earlier is not None and (earlier.done or earlier.account_id != account_id)
    if used or card.customer_id not in (None, locked.customer.stripe_id):
        raise Refused(ErrorCode.SIGNUP_REFUSED)
    if earlier:
        await sync_customer(app, locked)
        made = locked.customer.subscription
        if made and made.origin.reference == earlier.signup_id:
            return earlier
    if exists or await _has_subscribed(app, locked):
        await app.claims.delete(claim_id)  # it bought nothing, so the card is free again
        raise Refused(ErrorCode.SIGNUP_REFUSED)

    claim = earlier or SignupClaim(id=claim_id, account_id=account_id, signup_id=new_id("signup"))
    origin = Origin(via="card_signup", reference=claim.signup_id)
    purchase = await purchases.prepare(app, locked, tier, origin)
    try:
        if card.customer_id is None:
            await app.stripe.cards.attach(card.id, purchase.customer_id)
        await app.stripe.customers.set_default_card(purchase.customer_id, card.id)
    except Rejected:  # another signup has attached it since it was read
        raise Refused(ErrorCode.SIGNUP_REFUSED) from None
    await app.claims.save(claim)
    try:
        await purchases.subscribe(app, locked, purchase, card.id)
    except Declined:
        await app.claims.delete(claim_id)
        raise
    return claim


async def _has_subscribed(app: App, locked: LockedCustomer) -> bool:
    if locked.customer.subscription:
        return True
    await linking.recover(app, locked)
    decision = await purchases.close_checkouts(app, locked)
    return decision.has_unended or locked.customer.subscription is not None


async def _issue_key(
    app: App, locked: LockedCustomer, claim: SignupClaim, client: str
) -> IssuedKey:
    customer = locked.customer
    if customer.subscription is None:
        raise Refused(
            ErrorCode.SUBSCRIPTION_INACTIVE, "A payment is on its way. Wait for it to settle."
        )
    issued = await app.bus.request(
        IssueSignupKey(
            account_id=customer.id,
            email=customer.email,
            subscription=customer.subscription,
            client=client,
        )
    )
    claim.done = True

    async def finish() -> None:
        await app.claims.save(claim)
        await app.idempotency.record(issued)

    await locked.commit(finish)
    return issued
