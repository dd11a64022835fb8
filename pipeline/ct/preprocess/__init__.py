"""This package turns a CT scanner's raw frames into line integrals and photon counts."""
