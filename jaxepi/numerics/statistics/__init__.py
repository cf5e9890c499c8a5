"""Likelihoods of observations."""
