"""Readers that return one `Scan`, and writers for maps and weights."""
