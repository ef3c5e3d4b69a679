"""What a command found, as plain data. It is computed here, and `report` only presents it."""
