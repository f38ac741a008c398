"""Replay functions of tensors as CUDA graphs, where a launch costs a tenth of one from Python."""

from torchdemix.solvers._graphs.scope import graph_scope, is_active, is_persistent, replay

__all__ = ["graph_scope", "is_active", "is_persistent", "replay"]
