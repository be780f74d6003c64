"""`joint`: its options, its starts, its restarts and its search over the served users."""
