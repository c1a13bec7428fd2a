//! RSASSA-PKCS1-v1_5 on a device that does not hash.

use aws_lc_rs::digest::Digest;

/// The DigestInfo of RFC 8017, section 9.2, for SHA-256, SHA-384 or SHA-512.
pub(crate) fn digest_info(digest: &Digest) -> Vec<u8> {
    let length = digest.as_ref().len() as u8;
    // The three hashes' identifiers differ only here.
    let last_arc = match length {
        32 => 1,
        48 => 2,
        _ => 3,
    };
    let sha2 = [0x30, 13, 6, 9, 0x60, 0x86, 0x48, 1, 0x65, 3, 4, 2, last_arc, 5, 0];
    [&[0x30, 17 + length][..], &sha2, &[4, length], digest.as_ref()].concat()
}
