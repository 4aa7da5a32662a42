"""Linear operators: SENSE encodings and the wavelet frame."""
