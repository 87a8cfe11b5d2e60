"""Assembles forms on the whole mesh or on a part of it, and keeps the results."""
