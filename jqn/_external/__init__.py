"""Python functions that JAX cannot trace: their calls, their differences and their counts."""
