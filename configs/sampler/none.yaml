# The masks are drawn as the sampling group says.
