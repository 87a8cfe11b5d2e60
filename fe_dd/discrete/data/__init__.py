"""The loads and boundary values, and what they do in time."""
