"""Setting Stripe up, billing overage, and reconciling with Stripe."""
