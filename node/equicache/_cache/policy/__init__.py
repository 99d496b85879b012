"""What a serving node keeps, and the ledger of what that costs it."""
