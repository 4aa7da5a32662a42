"""What the pipeline does differently under each signal model.

choice               which model a run has, from the options, the weights and the scan
treatment            the steps around a solver, as they are for a user's own model
exponential          those of the default model, with the check for fat
water_fat_treatment  those of water and fat
slice_agreement      one sign of precession, and no swaps, through a reconstructed volume
water_fat            the maps and records of water and fat, which `fit` shares
field                the field map without wraps or an odd-even phase
"""
