"""`produce mqtt`: readings from a broker's topics, put on one time grid."""
