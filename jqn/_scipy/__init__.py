"""scipy.optimize's calling conventions."""
