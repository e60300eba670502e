"""Scaling and factorisations. Of the solver, this may import only `program` and `settings`."""
