"""The self-contained HTML page that ends a run or a study."""
