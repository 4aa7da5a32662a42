"""The fit of magnitude images that were reconstructed elsewhere, and their noise floor.

`fit.fit_slice` is the way in. "Decay maps" are `(batch, 2, y, z)`: log S0, and R2* × mean TE.
"""
