"""Discretisation in space: turns a problem's forms into a `System` of vectors and matrices.

A `Cached` matrix or vector is assembled again only when the time or a coefficient in it has
changed. `verification` compares the whole system with Firedrake's assembly of the form, and refuses
the problem if they differ. Each shortcut, such as `data/products` or `terms/nodal_term`, is also
compared with Firedrake's assembly, and is dropped if the two differ.

A summand of the form, a `RestrictedSystem` and the broken space of an interface method are systems
too, so any unsplit method can step them. A contact is the only term that Firedrake cannot assemble.
"""
