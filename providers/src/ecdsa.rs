//! The two forms of an ECDSA signature. JOSE has r and s side by side. OpenSSL, X.509 and most
//! services have them in DER. A signature of any other algorithm has one form, and is left as it is.

use der::{Decode, Encode, asn1::UintRef};
use keywright_keys::Algorithm;

use crate::number::pair;

/// From DER to JOSE's form. `None` if it is not a signature of this algorithm.
pub fn from_der(algorithm: Algorithm, signature: &[u8]) -> Option<Vec<u8>> {
    let Some(width) = width(algorithm) else { return Some(signature.to_vec()) };
    let [r, s] = Vec::<UintRef<'_>>::from_der(signature).ok()?[..] else { return None };
    pair(r.as_bytes(), s.as_bytes(), width)
}

/// The reverse.
pub fn to_der(algorithm: Algorithm, signature: &[u8]) -> Option<Vec<u8>> {
    let Some(width) = width(algorithm) else { return Some(signature.to_vec()) };
    let (r, s) = signature.split_at_checked(width).filter(|(_, s)| s.len() == width)?;
    [UintRef::new(r).ok()?, UintRef::new(s).ok()?].to_der().ok()
}

/// The bytes in a coordinate of the algorithm's curve.
pub(crate) fn width(algorithm: Algorithm) -> Option<usize> {
    match algorithm {
        Algorithm::Es256 | Algorithm::Es256k => Some(32),
        Algorithm::Es384 => Some(48),
        Algorithm::Es512 => Some(66),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_numbers_are_padded_and_long_ones_refused() {
        let der = |r: &[u8], s: &[u8]| {
            [UintRef::new(r).unwrap(), UintRef::new(s).unwrap()].to_der().unwrap()
        };
        let signature = from_der(Algorithm::Es256, &der(&[0xff; 32], &[1; 30])).unwrap();
        assert_eq!(signature, [&[0xff; 32][..], &[0; 2], &[1; 30]].concat());
        assert_eq!(to_der(Algorithm::Es256, &signature), Some(der(&[0xff; 32], &[1; 30])));
        assert_eq!(from_der(Algorithm::Es256, &der(&[1; 33], &[1; 32])), None);
        assert_eq!(from_der(Algorithm::Es256, &[1; 64]), None);
        assert_eq!(to_der(Algorithm::Es384, &signature), None);
    }
}
