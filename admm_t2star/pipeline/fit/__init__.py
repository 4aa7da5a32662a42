"""From echo images to maps. Start at `run.py`."""
