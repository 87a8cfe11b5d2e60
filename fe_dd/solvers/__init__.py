"""The stage solver, linear solvers and outer iterations."""
