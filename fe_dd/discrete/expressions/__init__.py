"""Evaluates, bounds and factors scalar UFL expressions without assembling them."""
