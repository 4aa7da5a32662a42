"""The separation of water and fat in arrays of echoes `(echo, x, y, z)`.

Import from the modules. Only the graph cuts load SciPy, so one exponential never waits for it.

    spectrum         the peaks of fat, and the signal model at a scan's echo times
    conditioning     whether those times can tell fat from water
    precession       the sign of precession, found together with any odd-even phase
    field_search     the field without swaps, by `jump_moves` and `min_cut`
    phase_check      whether water and fat share a phase
    field_prior      the field's smoothness, as a prior for the final fit of each voxel
    start            these steps in their order, with which both fits begin
    volume           `separate`, the fit of whole volumes, which returns `maps`
    slice_agreement  the removal of swaps between slices that were solved one by one
"""
