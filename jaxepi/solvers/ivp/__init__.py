"""Paths of models without jump variables, which are initial value problems."""
