"""Nonlinear constraints: how they are measured, and the methods that meet them."""
