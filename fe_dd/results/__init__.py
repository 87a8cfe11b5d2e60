"""The numbers and fields that are measured from a solution."""
