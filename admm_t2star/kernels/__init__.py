"""The compiled kernels and how they are called. Each has an equal in torch."""
