"""The science of sinoflow, as plain functions on arrays."""
