"""The policy that maximises an objective."""
