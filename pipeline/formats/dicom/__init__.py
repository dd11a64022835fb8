"""DICOM: projections (DICOM-CT-PD), series that go in, and images that come out."""
