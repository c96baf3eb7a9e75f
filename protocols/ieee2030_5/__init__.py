"""IEEE 2030.5, as a client: DER controls become the events of `protocols.demand_response`.

`client` needs py20305, which is an optional extra, so import it only where it is used.
"""
