"""From solved slices to a volume of maps, and to its files."""
