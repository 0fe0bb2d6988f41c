"""What the service does, whatever the transport.

An adapter checks a token with `tokens.Tokens`, makes a `call.Call`, and runs one of
`operations.OPERATIONS` inside `observing.observed`. Every failure is a `GraphExpError`.
"""
