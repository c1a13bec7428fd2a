//! RSA keys. One key has many encodings: either prime may be first, and `d` has several values.

use aws_lc_rs::{encoding::AsDer, rsa::KeyPair};
use der::{Decode, Encode, asn1::UintRef};
use keywright_keys::{Problem, Reason};
use keywright_providers::number::unpadded;
use rsa::{
    BoxedUint,
    pkcs1::{EncodeRsaPrivateKey, RsaPrivateKeyRef, RsaPublicKeyRef},
    traits::{PrivateKeyParts, PublicKeyParts},
};

use crate::{
    damaged, invalid,
    key::{Key, Kind, halves_differ},
};

pub(crate) fn from_pkcs1(der: &[u8]) -> Result<Key, Problem> {
    let key = RsaPrivateKeyRef::from_der(der).map_err(|_| Kind::Rsa.damaged())?;
    if key.other_prime_infos.is_some() {
        return Err(multi_prime());
    }
    let primes = [key.prime1.as_bytes(), key.prime2.as_bytes()];
    let (n, e) = (key.modulus.as_bytes(), key.public_exponent.as_bytes());
    check_size(n, e)?;
    KeyPair::from_der(der).map_err(|_| Kind::Rsa.damaged())?;
    from_numbers(n, e, key.private_exponent.as_bytes(), Some(primes))
}

/// Rebuilds the key with the larger prime first and the least `d`.
pub(crate) fn from_numbers(
    n: &[u8],
    e: &[u8],
    d: &[u8],
    primes: Option<[&[u8]; 2]>,
) -> Result<Key, Problem> {
    check_size(n, e)?;
    // The arithmetic's time depends on these lengths, and it does not expect a zero.
    let is_sane = |number: &&[u8]| (1..=unpadded(n).len()).contains(&unpadded(number).len());
    if !primes.iter().flatten().chain([&d]).all(is_sane) {
        return Err(Kind::Rsa.damaged());
    }
    if primes.is_none() && number(e) <= BoxedUint::from(1u32 << 16) {
        return Err(invalid(
            "an RSA JWK whose e is under 65537 needs p and q; export it with them",
        ));
    }
    let build = |primes| {
        rsa::PrivateKey::from_components_with_wide_primes(number(n), number(e), number(d), primes)
            .map_err(|_| halves_differ())
    };
    let given = build(primes.into_iter().flatten().map(number).collect())?;
    let [a, b] = given.primes() else { return Err(multi_prime()) };
    let (p, q): (&BoxedUint, &BoxedUint) = (a.max(b), a.min(b));
    // Primes of unequal length, as python-rsa makes them, keep the `d` that they came with.
    let key = rsa::PrivateKey::from_p_q(p.clone(), q.clone(), given.e().clone())
        .or_else(|_| build(vec![p.clone(), q.clone()]))?;

    let pkcs1 = key.to_pkcs1_der().map_err(|_| Kind::Rsa.damaged())?;
    let pair = KeyPair::from_der(pkcs1.as_bytes()).map_err(|_| Kind::Rsa.damaged())?;
    Key::load(Kind::Rsa, pair.as_der().map_err(|_| Kind::Rsa.damaged())?.as_ref())
}

pub(crate) fn public(n: &[u8], e: &[u8]) -> Result<Key, Problem> {
    let encode = || {
        RsaPublicKeyRef { modulus: UintRef::new(n)?, public_exponent: UintRef::new(e)? }.to_der()
    };
    Key::from_public(Kind::Rsa, &encode().map_err(|_| damaged("RSA public key"))?)
}

pub(crate) fn check_public(pkcs1: &[u8]) -> Result<(), Problem> {
    let key = RsaPublicKeyRef::from_der(pkcs1).map_err(|_| damaged("RSA public key"))?;
    check_size(key.modulus.as_bytes(), key.public_exponent.as_bytes())
}

pub(crate) fn multi_prime() -> Problem {
    invalid("this RSA key has more than two primes; use a key with two")
}

fn check_size(n: &[u8], e: &[u8]) -> Result<(), Problem> {
    let bits = bit_length(n);
    if bits < MIN_BITS {
        let message = format!("this RSA key has {bits} bits; use one of at least {MIN_BITS}");
        return Err(Problem::new(Reason::WeakKey, message));
    }
    if bits > MAX_BITS {
        return Err(invalid(format!(
            "this RSA key has {bits} bits; use one of at most {MAX_BITS}"
        )));
    }
    let is_odd = |number: &[u8]| number.last().is_some_and(|byte| byte % 2 == 1);
    if !is_odd(n) {
        return Err(damaged("RSA modulus"));
    }
    if !is_odd(e) || !(2..=33).contains(&bit_length(e)) {
        return Err(invalid(
            "this RSA key's public exponent is even, 1 or over 33 bits; use a key with 65537",
        ));
    }
    Ok(())
}

fn bit_length(number: &[u8]) -> u32 {
    let digits = unpadded(number);
    digits.first().map_or(0, |first| digits.len() as u32 * 8 - first.leading_zeros())
}

fn number(bytes: &[u8]) -> BoxedUint {
    BoxedUint::from_be_slice_vartime(unpadded(bytes))
}

const MIN_BITS: u32 = 2048;
const MAX_BITS: u32 = 8192;
