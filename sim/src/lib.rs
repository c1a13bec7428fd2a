//! Runs the operator and the signer on simulated time.
