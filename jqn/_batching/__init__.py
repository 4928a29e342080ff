"""Ways to run a traced loop faster. They see programs and know nothing of optimisation."""
