"""The service and its commands.

Each package imports only those below it; pyproject.toml holds the layers and CI checks them.
docs/architecture.md says what each is for.
"""
