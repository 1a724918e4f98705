"""`keytoll credits`."""
