"""Which endpoints an event goes to, and its signed delivery."""
