"""Paths from a cell's initial values, which `simulate` reports and objectives add up."""
