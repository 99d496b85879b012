"""Checking, comparing and showing results."""
