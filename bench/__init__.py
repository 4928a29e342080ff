"""Benchmarks of jqn beside its peers. Run them from the checkout: ``python -m bench.speed``."""
