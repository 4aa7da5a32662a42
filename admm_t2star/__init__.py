"""T2*/R2* mapping from undersampled multi-echo MRI."""
