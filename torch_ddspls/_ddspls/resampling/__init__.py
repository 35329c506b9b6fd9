"""The data of a fit and their resamples, behind one interface. Start with `interface.py`."""
