"""Twins for a CPU, if the `fast` extra is installed. They hold no lock."""
