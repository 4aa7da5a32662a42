"""Priors on the echo images."""
