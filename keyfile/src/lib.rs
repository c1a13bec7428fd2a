//! Reads the key files that people have.
