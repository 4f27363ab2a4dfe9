"""From a controller's terms to the one stage-wise problem that the solvers know."""
