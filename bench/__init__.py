"""Benchmarks of jqn beside its peers. From the checkout, ``python -m bench`` lists them."""
