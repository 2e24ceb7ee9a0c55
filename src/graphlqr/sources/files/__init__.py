"""Readers for users' matrices, graphs and grid cases."""
