"""What the gate keeps in Redis: cached grants and usage counters, and the scripts that use them."""
