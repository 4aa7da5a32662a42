"""All scans of a BIDS data set: `run` goes through them, `scan` fits one, `summary` lists them."""
