"""Data readers, sample writers and plots."""
