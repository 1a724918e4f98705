"""Customer support: finding, changing, exporting and deleting accounts."""
