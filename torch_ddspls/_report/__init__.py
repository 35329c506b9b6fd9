"""What the reports of all families share. They read a result, and know no model class."""
