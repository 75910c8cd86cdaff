"""The closed set of methods that `choose` picks from. Each file holds one, with its constants and its state."""
