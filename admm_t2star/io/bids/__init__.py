"""BIDS as input: its names, its inherited sidecars and the scans of a data set.

PyBIDS is not used, as it indexes the whole data set before it answers, and one broken sidecar
stops that.
"""
