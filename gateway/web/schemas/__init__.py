"""What the API answers with, by subject. The docstrings go into the OpenAPI document."""
