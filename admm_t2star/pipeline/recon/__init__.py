"""From k-space to maps, a slice at a time. Start at `run.py`."""
