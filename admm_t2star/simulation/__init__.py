"""Phantoms, coils and sampling patterns with known truth."""
