"""Nonlinear equations: Newton's method, continuation and normal forms."""
