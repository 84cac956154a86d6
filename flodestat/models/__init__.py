"""The three models. Each says only what its design is."""
