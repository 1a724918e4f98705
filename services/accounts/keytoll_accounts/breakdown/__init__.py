"""Usage by day, key and label, and under each key budget."""
