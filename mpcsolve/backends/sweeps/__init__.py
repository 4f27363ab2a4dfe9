"""The parts of the Jacobi backend: the blocks of the Newton system, and the iteration over them."""
