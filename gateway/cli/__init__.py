"""The command line: one module for each command, which parses options and prints results.

It may import any package. Each command does so when it runs, so that --help is instant.
"""
