"""The methods beside ddsPLS. They share its core and its interface."""
