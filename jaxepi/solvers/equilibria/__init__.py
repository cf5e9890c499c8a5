"""Where a cell's equilibria are, and how stable."""
