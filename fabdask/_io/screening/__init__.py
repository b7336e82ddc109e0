"""Which rows and columns of a table are not samples or genes: their values show it, and their titles support that."""
