"""The durable totals of calls, and the mails about quotas."""
