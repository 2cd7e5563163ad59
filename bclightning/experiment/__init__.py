"""Running jobs: configuration, caching, tracking and reports."""
