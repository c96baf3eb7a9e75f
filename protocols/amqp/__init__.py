"""A subscriber to an AMQP 1.0 queue, on Apache Qpid Proton. It needs the `amqp` extra.

`connection` holds one link to a broker, and `sections` finds the body in each message.
"""
