"""Bounds on the variables, and the steps of L-BFGS-B within them."""
