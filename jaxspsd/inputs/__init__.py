"""Reading and checking a user's arguments, before and inside a compiled program."""
