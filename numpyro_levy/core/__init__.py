"""`crm`, the random measure that it returns, and `moment_match`."""
