//! Finds stored chunks: equal ones by fingerprint, similar ones by sketch.
