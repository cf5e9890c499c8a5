"""Grids, devices, compiled kernels, jobs and Dask. The engine knows no solver, and writes to any `Sink`."""
