"""The only code that touches kernel entries: tiles, padding and passes."""
