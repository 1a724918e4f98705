"""Importing a seller's existing customers and keys."""
