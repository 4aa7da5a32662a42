"""Changes to a `Scan` that are the same for every format."""
