"""Scenario files, tables, saved results and exports."""
