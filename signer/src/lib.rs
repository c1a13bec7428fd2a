//! The API for workloads.
