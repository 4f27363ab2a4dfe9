"""The expansion of a nonlinear program, and the steps of its methods."""
