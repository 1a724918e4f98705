"""What billing cannot decide, kept for an operator until it is mended or marked as done."""
