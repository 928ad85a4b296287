"""`python -m osdl.kernels` compiles the kernels now, as an install's last step."""

from osdl.kernels.warming import load_kernels

load_kernels(print)
