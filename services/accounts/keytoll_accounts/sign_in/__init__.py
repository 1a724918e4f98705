"""Sign-in links, sessions, and whose credential a request carries."""
