"""The compiled CPU form of the default methods: plain loops over one realization at a time.

Each module follows the torch module that its docstring names, and imports its constants from there.
Only `solving.engine` imports this folder, and only when a kernel is about to run.
"""
