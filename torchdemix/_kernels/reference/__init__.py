"""Each operation in plain torch, for any device and dtype. The kernels must match these."""
