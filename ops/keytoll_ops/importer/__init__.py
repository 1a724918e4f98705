"""Importing existing customers: from a seller's file to accounts and keys."""
