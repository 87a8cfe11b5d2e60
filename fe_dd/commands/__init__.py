"""What each command of `fe-dd` does."""
