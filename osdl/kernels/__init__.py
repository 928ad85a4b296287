"""What compiled kernels are built with: the decorators, the disk cache and explicit SIMD vectors."""
