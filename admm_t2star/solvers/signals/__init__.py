"""Signal models: from parameter maps to echoes, and the fit back."""
