use zeroize::Zeroizing;

/// Bytes from the system's generator.
pub fn random_bytes(count: usize) -> Zeroizing<Vec<u8>> {
    let mut bytes = Zeroizing::new(vec![0; count]);
    // AWS-LC aborts the process rather than return without randomness.
    #[allow(clippy::expect_used)]
    aws_lc_rs::rand::fill(&mut bytes).expect("RAND_bytes always succeeds");
    bytes
}

/// 96 random bits in hexadecimal, for ledgers and versions.
pub fn random_id() -> String {
    keywright_keys::hex(&random_bytes(12))
}
