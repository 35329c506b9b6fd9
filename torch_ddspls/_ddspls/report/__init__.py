"""The summary and the plots of a ddsPLS result."""
