"""Classical PLS, with the number of components chosen by Q²."""
