"""Prepaid credits: the ledger of grants, automatic top-ups, and their mails."""
