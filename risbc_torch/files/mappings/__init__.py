"""Mappings: which arrays of a file are the links, and what their axes mean."""
