"""What each tier gives."""
