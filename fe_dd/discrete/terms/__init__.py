"""The terms of the equations that depend on u."""
