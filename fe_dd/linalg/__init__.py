"""PETSc and MPI pieces that know nothing of forms."""
