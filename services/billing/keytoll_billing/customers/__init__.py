"""The record of each account that has met Stripe, and its one Stripe customer."""
