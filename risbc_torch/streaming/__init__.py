"""One method on a file or scenario of any length, chunk by chunk: the work of `risbc solve`."""
