"""The source paper's results: the presets, figures, tables and claims of `risbc reproduce`."""
