"""Payment methods, and the charges, refunds and disputes made with them."""
