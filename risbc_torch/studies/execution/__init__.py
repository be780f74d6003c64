"""How a study runs: the plan of tasks, in this process or on Dask."""
