"""Several learners behind one address."""
