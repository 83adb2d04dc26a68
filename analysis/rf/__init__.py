"""Two-port S-parameters of a transistor, and what follows from them."""
