"""Reading what users write: numbers, names, axes, tables, samples and sweep files."""
