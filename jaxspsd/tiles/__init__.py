"""How rows are cut into tiles, spread over a mesh and streamed."""
