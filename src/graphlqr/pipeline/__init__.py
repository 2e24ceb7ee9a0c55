"""From a config to a stored run: train, evaluate, save."""
