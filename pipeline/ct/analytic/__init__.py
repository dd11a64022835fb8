"""Filtered back-projection for parallel, fan, cone and helical scans."""
