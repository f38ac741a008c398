"""Projected and proximal gradient methods, and plug-and-play splitting."""
