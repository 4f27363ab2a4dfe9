"""What kernels are written with: the compiler, array views, structs and the task queue."""
