"""The time loop, and what runs it."""
