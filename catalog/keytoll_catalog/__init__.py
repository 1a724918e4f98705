"""What is sold, and to whom it is served. No I/O."""
