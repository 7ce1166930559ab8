"""Tables, meshes, export, storage and plots, on plain arrays."""
