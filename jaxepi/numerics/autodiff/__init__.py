"""Differentiation and what else is read from a traced function: the implicit rule, jaxprs, round-off and digests."""
