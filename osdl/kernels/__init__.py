"""Compiled float32 kernels over CSR rows."""
