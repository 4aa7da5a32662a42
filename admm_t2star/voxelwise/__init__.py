"""Least-squares fits of each voxel's echoes in NumPy, and the samples and blocks they work on."""
