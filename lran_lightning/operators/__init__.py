"""Latent dynamics."""
