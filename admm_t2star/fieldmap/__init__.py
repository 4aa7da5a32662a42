"""Field maps without wraps or the phase of a bipolar readout, from `(echo, x, y, z)` echoes.

`unwrapping` removes the wraps of a voxelwise field, and `odd_even` finds the bipolar phase.
`field_map` tests whether the field needs mending, and maps it again without either.
"""
