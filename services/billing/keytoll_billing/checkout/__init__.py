"""The ways of buying: hosted checkout, and signup with a card."""
