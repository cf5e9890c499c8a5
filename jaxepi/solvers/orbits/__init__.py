"""Periodic orbits of flows and maps."""
