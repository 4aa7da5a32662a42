"""What users type or keep in small text files: echo times, spectra and field strengths."""
