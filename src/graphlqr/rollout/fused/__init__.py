"""The compiled CPU rollout with a hand-derived adjoint."""
