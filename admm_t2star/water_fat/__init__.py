"""The separation of water and fat in arrays of echoes `(echo, x, y, z)`.

Import from the modules. Only the graph cuts load SciPy, so one exponential never waits for it.

    spectrum         the peaks of fat, and the signal model at a scan's echo times
    conditioning     whether those times can tell fat from water
    first_echo       the error in the first echo's phase, found together with any odd-even phase
    precession       the sign of precession, found together with those errors
    field_search     the field without swaps, by `jump_moves`
    start            these steps, with which both fits begin, and the choice of one phase or two
    volume           `separate`, the fit of whole volumes, which returns `maps`
    slice_agreement  the removal of swaps between slices that were solved one by one
"""
