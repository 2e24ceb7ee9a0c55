"""Models that are fitted to logged measurements."""
