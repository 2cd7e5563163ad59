"""What a job keeps on disk: its folder, its outputs and the shared cache."""
