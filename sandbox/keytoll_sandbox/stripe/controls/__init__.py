"""`/_sandbox`: what a test can make Stripe do that no API call can."""
