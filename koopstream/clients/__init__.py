"""The clients, and the sockets and keys beneath them."""
