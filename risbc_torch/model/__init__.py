"""Channels, problems, solutions, SINR and units."""
