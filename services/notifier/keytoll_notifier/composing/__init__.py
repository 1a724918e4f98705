"""From a message's facts to the words of an email."""
