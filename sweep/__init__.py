"""A hunt for false statuses, on random problems whose answers are known by construction. `make sweep` runs it."""
