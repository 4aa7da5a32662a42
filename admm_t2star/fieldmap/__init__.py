"""Field maps without wraps or the phase of a bipolar readout, from `(echo, x, y, z)` echoes.

`field_check` tests whether a voxelwise field needs mending. `unwrapping` removes its wraps,
`odd_even` finds the bipolar phase, and `field_map` maps the field again without either.
"""
