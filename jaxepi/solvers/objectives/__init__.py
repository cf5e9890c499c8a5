"""A model's objectives: as pure functions of one cell, and evaluated with their gradients over a batch."""
