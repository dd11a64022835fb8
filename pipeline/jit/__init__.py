"""What the compiled kernels are built with: a vector type, numba's decorators and buffers."""
