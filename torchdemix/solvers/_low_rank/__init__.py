"""Low rank plus outliers, on thin factors."""
