"""A user's torch function as data, which can be stored, evaluated, compiled and bounded."""
