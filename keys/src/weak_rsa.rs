//! Finds the RSA moduli that are known to be easy to factor.

use std::sync::LazyLock;

use num_bigint::BigUint;

/// What is wrong with a big-endian modulus, and the fix.
pub(crate) fn flaw(modulus: &[u8]) -> Option<&'static str> {
    let modulus = BigUint::from_bytes_be(modulus);
    let digits = modulus.to_u32_digits();
    let remainders = PRIMES.iter().map(|prime| (*prime, remainder(&digits, *prime)));
    let is_rocas = |(prime, remainder)| is_power_of_65537(remainder, prime);
    if remainders.clone().any(|(_, remainder)| remainder == 0) {
        Some("it has a small factor; make a new key elsewhere")
    } else if remainders.take(ROCA_PRIMES).all(is_rocas) {
        Some(
            "it has the fingerprint of ROCA (CVE-2017-15361); update the firmware of the device \
             that made it, or use ES256",
        )
    } else {
        has_close_primes(&modulus)
            .then_some("its primes are close together; make a new key elsewhere")
    }
}

fn remainder(digits: &[u32], prime: u64) -> u64 {
    digits.iter().rev().fold(0, |rest, digit| (rest << 32 | u64::from(*digit)) % prime)
}

/// Infineon's library made primes that are powers of 65537, modulo each small prime.
fn is_power_of_65537(remainder: u64, prime: u64) -> bool {
    let next = |power: &u64| Some(power * 65537 % prime).filter(|next| *next != 1);
    std::iter::successors(Some(1), next).any(|power| power == remainder)
}

/// Fermat's method: the modulus is a² - b² for an a just above its root.
fn has_close_primes(modulus: &BigUint) -> bool {
    let root = modulus.sqrt();
    (0..=FERMAT_ROUNDS)
        .map(|step| (&root + step).pow(2))
        .filter(|square| square >= modulus)
        .any(|square| is_square(&(square - modulus)))
}

/// A few remainders rule out nearly every number, and cost far less than a root.
fn is_square(number: &BigUint) -> bool {
    let digits = number.to_u32_digits();
    let may_be = |divisor: &u64| {
        let remainder = remainder(&digits, *divisor);
        (0..*divisor).any(|root| root * root % divisor == remainder)
    };
    [64, 63, 65, 11].iter().all(may_be) && number.sqrt().pow(2) == *number
}

/// Those below 10,000.
static PRIMES: LazyLock<Vec<u64>> = LazyLock::new(|| {
    (2..10_000u64).filter(|number| (2..=number.isqrt()).all(|it| number % it != 0)).collect()
});
/// How many it used for keys of 1,984 bits and more. With so many, no sound key matches by chance.
const ROCA_PRIMES: usize = 126;
const FERMAT_ROUNDS: u32 = 100;

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict(modulus: BigUint) -> &'static str {
        flaw(&modulus.to_bytes_be()).unwrap_or("sound")
    }

    /// The first number from `start` on, in steps, that has no small factor.
    fn rough(mut start: BigUint, step: &BigUint) -> BigUint {
        while PRIMES.iter().any(|prime| remainder(&start.to_u32_digits(), *prime) == 0) {
            start += step;
        }
        start
    }

    #[test]
    fn each_flaw_is_found_and_a_modulus_just_past_it_is_not() {
        let (one, large) = (BigUint::from(1u8), BigUint::from(3u8).pow(646));
        let (p, far) = (rough(large.clone(), &one), rough(BigUint::from(5u8).pow(441), &one));
        assert_eq!(verdict(&p * &far), "sound");
        assert!(verdict(&p * &far * 9973u32).contains("small factor"));
        assert_eq!(verdict(&p * &far * 10_007u32), "sound");

        let apart = |bits: u32| &p * rough(&p + (&one << bits), &one);
        assert!(verdict(&p * &p).contains("close") && verdict(apart(516)).contains("close"));
        assert_eq!(verdict(apart(518)), "sound");

        let product: BigUint = PRIMES[..ROCA_PRIMES].iter().map(|it| BigUint::from(*it)).product();
        let infineons = |factor: u64, power: u32| {
            let rest = BigUint::from(65537u32).modpow(&power.into(), &product);
            rough(&product * factor + rest, &product)
        };
        let roca = infineons(1 << 52, 123_456_789) * infineons(3 << 51, 987_654_321);
        assert!(verdict(roca).contains("ROCA"));
    }
}
