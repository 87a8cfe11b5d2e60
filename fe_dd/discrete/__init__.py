"""From forms to systems of equations."""
