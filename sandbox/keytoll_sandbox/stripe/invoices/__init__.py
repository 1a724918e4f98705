"""Invoices: what goes on a draft, what it adds up to, and how it is collected."""
