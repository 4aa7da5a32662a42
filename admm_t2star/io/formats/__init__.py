"""What each kind of file says, and no more."""
