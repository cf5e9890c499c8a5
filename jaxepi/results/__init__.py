"""Results: their stores and files, and their categories in words."""
