"""The compiled CPU form of methods and precoders: plain loops over one realization at a time.

Each module follows the torch module of the same path, and imports its constants from there.
Only `solving.engine` imports this folder, and only when a kernel is about to run.
"""
