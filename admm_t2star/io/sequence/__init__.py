"""Places the readouts of a scanner file by the Pulseq sequence that acquired them."""
