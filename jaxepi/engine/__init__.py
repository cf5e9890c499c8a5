"""Grids, batches, devices, clusters and stores. The engine runs any analysis and knows none."""
