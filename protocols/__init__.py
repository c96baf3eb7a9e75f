"""Wire formats to and from plain typed values. Nothing here makes an energy decision.

It imports no other part of the project, and a protocol imports no other protocol.
"""
