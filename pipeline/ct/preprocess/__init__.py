"""The way from a CT scanner's raw frames to line integrals and photon counts."""
