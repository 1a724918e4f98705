"""Whether a call may pass: its route, the decision, and the headers or the refusal that follow."""
