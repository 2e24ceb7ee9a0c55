"""The plant, its network, and the steps that bring it to a standard form."""
