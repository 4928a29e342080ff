"""The parts of sequential quadratic programming, which `sqp.py` puts together."""
