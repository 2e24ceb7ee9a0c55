"""A controller and a plant joined in a loop: run step by step, or linearised."""
