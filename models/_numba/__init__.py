"""What the kernels of every family need of numba."""
