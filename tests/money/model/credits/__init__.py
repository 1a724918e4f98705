"""Prepaid credits: the balance, the buying of packs, and what takes them back."""
