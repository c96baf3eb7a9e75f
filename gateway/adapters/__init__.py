"""What joins each protocol to the live state: chargers, meters, EMS, utility and broker.

All I/O with devices is here. An adapter reports what it hears and carries out what it is given;
it makes no energy decision. It may import `protocols`, and `store` and all below it.
"""
