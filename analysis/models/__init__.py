"""Models of a transistor: fitted equations and tables, closed by a thermal network."""
