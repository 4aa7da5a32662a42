"""From a `Problem` to a `Solution`. Start reading at iteration.py."""
