"""What kernels are written in: numbers that fill a vector register, arrays of them, and small functions."""
