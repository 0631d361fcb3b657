"""Measures dedupfs beside its peers. Run it through tools/benchmark."""
