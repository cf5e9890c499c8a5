"""Optimisation: descent without a learning rate, Fisher's scoring, and an interior-point method."""
