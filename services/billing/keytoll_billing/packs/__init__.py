"""Selling packs of credits: each is charged once, and accounts is told what it is worth."""
