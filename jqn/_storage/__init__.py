"""How states and results are stored, so that they open in every later release."""
