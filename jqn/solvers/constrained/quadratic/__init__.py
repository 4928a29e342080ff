"""The parts of the solver for quadratic programs, which `qp.py` presents."""
