"""Simulated sky: stars through a telescope, the diffuse light behind them, and a detector.

Brightness is in units of the read noise. Every choice is random and wide, so that real
instruments fall inside.
"""
