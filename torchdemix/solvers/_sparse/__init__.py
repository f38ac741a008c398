"""Methods that work on supports: greedy selection, active sets, and searches."""
