"""The one error body, and the next steps that it offers."""
