"""Deciding what a customer has paid for, and changing it."""
