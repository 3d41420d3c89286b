"""Simulation studies: settings, running, stored results and reports."""
