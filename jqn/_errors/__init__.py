"""The uncertainty of the parameters of a likelihood fit."""
