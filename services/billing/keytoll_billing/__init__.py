"""The only caller of Stripe: customers, checkouts, subscriptions, cards, overage and packs."""
