"""What a model is made of: dynamics, terms, random terms and parameters. No data."""
