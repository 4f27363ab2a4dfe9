"""The parts of the Jacobi backend: the blocks of the KKT system, and the iteration over them."""
