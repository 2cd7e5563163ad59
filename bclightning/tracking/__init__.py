"""MLflow: runs, their upload, and served models.

It exports nothing, since a served model imports this package without the libraries that training needs.
"""
