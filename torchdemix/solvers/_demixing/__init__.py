"""`demix`: the choice of a method, the methods with their fallbacks, and the estimated errors."""
