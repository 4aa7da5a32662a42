"""The compiled kernels and how they are called. Each has a torch version too."""
