"""Contacts: where two regions touch, and their terms in the equations."""
