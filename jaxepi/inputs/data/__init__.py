"""The data of a fit, read in stages. `reader` runs them in order."""
