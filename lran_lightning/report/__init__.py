"""Verdict, plots and the HTML report."""
