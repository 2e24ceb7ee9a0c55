"""The Hydra config groups, installed as ``graphlqr.conf``."""
