"""Fitting the weights of the unrolled ADMM with Lightning."""
