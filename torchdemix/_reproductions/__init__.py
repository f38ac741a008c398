"""The papers' experiments. Each takes `full` and returns a figure and the rows of a table."""
