"""One question answered for a batch of cells. No solver names a model or a verb."""
