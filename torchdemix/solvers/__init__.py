"""The solvers. They are exported by `torchdemix` itself."""
