"""Forms to PETSc matrices, loads, subdomain blocks and their solvers."""
