"""Differentiation and what else is read from a traced function: adjoints, jaxprs, round-off and digests."""
