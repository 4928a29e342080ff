"""How many problems are solved, and with how many evaluations, beside the peers."""
