"""Echo images for `fit`."""
