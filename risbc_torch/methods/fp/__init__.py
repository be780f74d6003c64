"""`fp`: fractional programming."""
