"""From a protocol to the Pulseq sequence that acquires it. Start at `plan.py`."""
