"""Boundary value problems: collocation, paths on a stable manifold, and periodic orbits."""
