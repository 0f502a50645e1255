"""What a sample of the records says against the settings."""
