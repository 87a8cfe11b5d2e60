"""`TimeStepper`, which joins a problem, a method and the user's files, and `compare`."""
