"""The parts of an unrolled model that adapt it to each scan."""
