"""Channels from users' files, and designs back to them."""
