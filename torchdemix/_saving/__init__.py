"""The file format of saved solvers, and the descriptions that it shares with configs."""
