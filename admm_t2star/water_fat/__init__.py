"""Water and fat, and field maps without wraps, from arrays of echoes `(echo, x, y, z)`.

Import from the modules. Only the graph cuts load SciPy, so one exponential never waits for it.

    volume           `separate`, which runs the parts below and returns `maps` with `messages`
    spectrum, model  the peaks of fat, and the signal at a scan's echo times
    conditioning     whether those times can tell fat from water
    precession       its sign, found together with the `odd_even` phase on a `sample`
    field_search     the field without swaps: `residuals`, `jump_moves` and `min_cut`
    slice_agreement  the same through slices that were solved one by one
    voxel_fit        the final fit, under a `field_prior` and the `phases` of `phase_check`
    magnitude_fit    the final fit without phase
    noise            its level, and the intervals
    field_map        the field under one exponential, with `unwrapping`
    field_check      whether a voxelwise field needs that at all
    fat_detection    whether one exponential will do
"""
