"""Which samples to acquire."""
