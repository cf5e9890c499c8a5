"""What a model is, and the traced system that kernels compute with."""
