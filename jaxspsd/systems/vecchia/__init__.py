"""Vecchia's system, and the public `vecchia`, which gives a dense one on few rows."""
