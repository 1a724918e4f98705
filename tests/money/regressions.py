"""Histories that once failed, by the rule that each one holds."""

REGRESSIONS = {
    "the move to the 1st is a renewal, though it credits another price": (
        "jan10: checkout agency; jan31: set_price large"
    ),
    "a downgrade that moves to the 1st has only its grace if it is not paid": (
        "jan10: checkout agency; jan31: tier large, portal_card declining"
    ),
    "an assigned tier's overage is invoiced once a month": (
        "jan10: create small, portal_card good; jan31: calls 16; feb01: calls 16"
    ),
    "an unbillable sum that is marked as done stays so until the month ends": (
        "feb24: create small, calls 9; mar01: calls 9, mark_done"
    ),
    "an operator hears of a debit for overage that never arrives": (
        "feb02: checkout small, portal_card bank, calls 16"
    ),
    "a scheduled downgrade does not bring back a card that was replaced": (
        "jan10: checkout large, tier small; jan31: portal_card declining"
    ),
    "a scheduled downgrade keeps a coupon that came after it": (
        "jan10: checkout large, tier small, coupon"
    ),
    "a renewal does not hide an upgrade that was never paid": (
        "jan10: signup, portal_card declining; jan22: invoice_price small"
    ),
    "paying what Stripe gave up on lets the account in at once": (
        "jan10: checkout small, portal_card declining; feb12: give_up unpaid;"
        " mar03: portal_card good, pay_invoice oldest"
    ),
    "paying while the next renewal is a draft lets the account in at once": (
        "jan10: checkout small, portal_card declining; mar01: pay_invoice newest"
    ),
    "and so does paying while the next renewal is not due": (
        "jan10: signup, send_invoices; jan22: tier large; feb06: void oldest;"
        " mar01: pay_invoice oldest"
    ),
    "an overdue account is let in by a debit only when it arrives": (
        "jan10: checkout small, portal_card bank; feb12: debit_bounces;"
        " mar03: pay_invoice oldest; mar19: debit_clears"
    ),
    "an upgrade that bounced is not credited to the next": (
        "jan10: signup, portal_card bank, tier large, debit_bounces, tier small"
    ),
    "an invoiced upgrade from a free tier ends when it is overdue or voided": (
        "jan10: signup, send_invoices, tier small; jan22: void oldest"
    ),
    "a renewal too small to charge does not excuse an unpaid one": (
        "jan10: checkout small, send_invoices; feb02: tier free, calls 6"
    ),
    "an operator hears of the renewals of a subscription that was never paid for": (
        "jan10: checkout_by_debit small; feb02: debit_bounces"
    ),
    "a free renewal closes the notice of a voided one": (
        "jan10: checkout small, calls 16, tier free, portal_card declining; feb02: void oldest"
    ),
    "a voided renewal is no notice while nothing is served": (
        "jan10: checkout agency, cancel, checkout_by_debit daily, portal_card declining;"
        " feb12: void newest"
    ),
    "a downgrade to a free tier that moves to the 1st is not undone": (
        "jan10: checkout agency, tier small; feb12: tier free"
    ),
    "a failed refund of a pack that has expired gives back what other credits paid for it": (
        "jan10: signup, buy mini; jan22: late_usage 20; jan31: buy big;"
        " feb01: refund_part first; feb02: refund_fails first"
    ),
    "an old debt stays a notice when there is a new one": (
        "jan10: checkout small, portal_card declining; mar19: pay_invoice newest, portal_card bank"
    ),
    "a debit that arrives for a subscription that was never served changes no access": (
        "jan10: create deal; feb01: checkout_by_debit large; mar03: debit_bounces, debit_clears"
    ),
}
