"""The hot operations. `ops` names them, and chooses among the three packages beneath it."""
