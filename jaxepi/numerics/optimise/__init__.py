"""Optimisation: Brent's method, projected L-BFGS, Fisher's scoring, and an interior-point method."""
