"""`produce file`: a table that is sent once, or followed as it grows, with each row learned exactly once."""
