"""Batched numerical building blocks that know nothing of radio."""
