"""Timing, tables, and the peers behind one interface."""
