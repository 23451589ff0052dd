"""The first stage: from the bytes of any format to columns, and then to rows of numbers."""
