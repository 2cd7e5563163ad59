"""MLflow: runs, their upload, and served models."""
