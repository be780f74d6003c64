"""The compiled form of `problems`."""
