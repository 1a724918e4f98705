"""Reading JSON messages out of an answer as it passes, in bounded memory."""
