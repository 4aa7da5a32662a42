"""General algorithms, which know nothing of MRI."""
