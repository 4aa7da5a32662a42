"""From a scan to maps: streaming, calibration, solving, resuming."""
