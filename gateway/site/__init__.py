"""The site file: its keys, its reader, and the connectors and limits that follow from it.

Of this project's packages it may import only `common`, `optimizer` and `protocols`.
"""
