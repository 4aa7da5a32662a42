"""Pulseq sequence files, versions 1.2 to 1.5.

pypulseq's reader is not used: it makes objects of every block and an array of every sample's
position, which for a large 3D scan takes minutes and gigabytes.
"""
