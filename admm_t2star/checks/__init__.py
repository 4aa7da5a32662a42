"""Every verdict on a scan or on its maps."""
