"""The salt plugin."""
