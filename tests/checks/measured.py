"""Measured echo images of living subjects, on which no check of images may raise an alarm."""

import numpy as np

from tests.support import measured_data

MEASURED = ["kidney/ge", "kidney/philips", *(f"water-fat/ismrm-{n}" for n in (12, 13, 15, 17))]


def measured_echoes(name):
    """Complex `(echo, x, y, z)`."""
    images = np.load(measured_data(f"{name}.npz"))["images"]
    return images.reshape(*images.shape[:3], -1)
