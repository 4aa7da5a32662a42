"""What the pipeline does differently under each signal model.

treatment        the interface, which also serves a user's own model
exponential      the default: the check for fat, and the field from the echoes' phase
water_fat        the maps, warnings and records of water and fat
slice_agreement  one sign of precession, and no swaps, through a reconstructed volume
field            the field map without wraps or an odd-even phase
"""
