"""Closed-loop simulation and its cost: the plain rollout and the fast ones."""
