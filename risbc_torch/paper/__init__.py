"""The figures, tables and page of `risbc reproduce`."""
