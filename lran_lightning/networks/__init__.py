"""Encoders, decoders and fixed observables."""
