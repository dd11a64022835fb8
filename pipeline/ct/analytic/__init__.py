"""This package holds filtered back-projection (FBP) for parallel, fan, cone and helical scans."""
