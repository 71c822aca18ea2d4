"""Compiling and running: the `entry` decorator, and what it needs."""
