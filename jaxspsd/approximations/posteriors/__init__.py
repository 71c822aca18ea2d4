"""The posteriors of systems that have a low-rank part."""
