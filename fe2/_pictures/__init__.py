"""Pictures of meshes, fields and curves. No window and no global Matplotlib state is used."""
