"""Results as pictures: an HTML page, or a matplotlib figure."""
