"""Sparse Jacobians: find the pattern, get the entries from a few products, and solve with them."""
