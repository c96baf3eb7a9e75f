"""OpenADR 2.0b, 3.0 and 3.1, as a client (VEN).

A module's digit is its major version. The depot is reached only through the `Resource` of
`protocols.demand_response`, and no event is decided on here.
"""
