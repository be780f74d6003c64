"""Study files, chunks, the result store, execution and presets."""
