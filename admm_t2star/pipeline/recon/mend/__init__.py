"""The step between reading and solving that mends a scan's faults. Start at `run.py`."""
