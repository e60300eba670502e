"""What users would run instead. Nothing here imports coblock."""
