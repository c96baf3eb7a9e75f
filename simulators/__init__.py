"""The depot's physics, and the far end of every protocol.

It imports no other part of the project, so it cannot share a mistake with the code that it tests.
"""
