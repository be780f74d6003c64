"""Channels from random models."""
