"""Twins for CUDA. Each sample, or a tile of it, stays in one program's registers."""
