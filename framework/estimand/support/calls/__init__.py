"""How calls of the user's function are made, counted, limited and shared among workers."""
