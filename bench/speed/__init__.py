"""How long a solve takes, and how much memory, beside the peers."""
