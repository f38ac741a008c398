"""Small helpers for tensors, shapes, randomness and files, which know nothing of the model."""
