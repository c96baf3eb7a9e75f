"""Readers for the files that users supply: load, prices, sessions, flights and tariffs.

Each gives plain values or an `InputError`. It may import `site` and `common`.
"""
