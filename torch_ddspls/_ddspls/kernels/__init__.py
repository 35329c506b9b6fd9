"""How the search is made fast. Nothing here changes what is chosen."""
