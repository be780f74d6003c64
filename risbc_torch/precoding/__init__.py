"""Precoders for fixed effective channels, whitened to unit noise and unit total power."""
