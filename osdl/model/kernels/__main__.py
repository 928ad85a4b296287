"""`python -m osdl.model.kernels` compiles the kernels now, as an install's last step."""

from osdl.model.kernels.warming import load_kernels

load_kernels(print)
