"""Paths of models with jump variables, which end on the stable manifold of an equilibrium or cycle."""
