"""Echo images for `fit`, as NIfTI or DICOM. `inputs.read_inputs` is the way in.

`archives` unpacks and `dicom` converts. `search` finds the files, `series` sorts them, `choice`
picks one scan, and `parts` reads its voxels. A part is the magnitude, the phase, or the real or the
imaginary image. A scan's primary series is its magnitudes, or its real parts if it has none.
"""
