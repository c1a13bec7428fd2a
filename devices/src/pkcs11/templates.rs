//! Which keys a token can make, and the attributes that they get.

use cryptoki::{
    context::Pkcs11,
    mechanism::{Mechanism, MechanismType},
    object::{Attribute, KeyType, ObjectClass},
    slot::Slot,
};
use keywright_keys::{Algorithm, Family, Usage, ledger::Blueprint};

use super::{
    encoding::Curve,
    objects::{class_of, own_id},
};

/// The algorithms for which the token lists both a generator and a use.
pub(super) fn algorithms(context: &Pkcs11, slot: Slot) -> Option<Vec<Algorithm>> {
    let listed = context.get_mechanism_list(slot).ok()?;
    let has_curve = |algorithm| {
        let range = context.get_mechanism_info(slot, MechanismType::ECDSA);
        // Sizes are meant to be in bits. A module that gives others is not held to them.
        let most = range.map(|range| range.max_key_size()).ok().filter(|most| *most >= 160);
        Curve::of(algorithm).zip(most).is_none_or(|(curve, most)| curve.bits <= most)
    };
    let is_offered = |algorithm: &Algorithm| {
        listed.contains(&generator(*algorithm).mechanism_type())
            && uses(*algorithm).iter().any(|mechanism| listed.contains(mechanism))
            && (algorithm.family() != Family::Ec || has_curve(*algorithm))
    };
    Some(Algorithm::ALL.iter().copied().filter(is_offered).collect())
}

pub(super) fn generator(algorithm: Algorithm) -> Mechanism<'static> {
    match algorithm.family() {
        Family::Ec => Mechanism::EccKeyPairGen,
        Family::Ed25519 => Mechanism::EccEdwardsKeyPairGen,
        Family::Rsa => Mechanism::RsaPkcsKeyPairGen,
        Family::Aes => Mechanism::AesKeyGen,
        _ => Mechanism::GenericSecretKeyGen,
    }
}

/// The key types that serve an algorithm. New keys get the first.
pub(super) fn key_types(algorithm: Algorithm) -> &'static [KeyType] {
    match (algorithm.family(), algorithm) {
        (Family::Ec, _) => &[KeyType::EC],
        (Family::Ed25519, _) => &[KeyType::EC_EDWARDS],
        (Family::Rsa, _) => &[KeyType::RSA],
        (Family::Aes, _) => &[KeyType::AES],
        (_, Algorithm::Hs384) => &[KeyType::GENERIC_SECRET, KeyType::SHA384_HMAC],
        (_, Algorithm::Hs512) => &[KeyType::GENERIC_SECRET, KeyType::SHA512_HMAC],
        _ => &[KeyType::GENERIC_SECRET, KeyType::SHA256_HMAC],
    }
}

/// The attributes that one token demands and another refuses.
#[derive(Clone, Copy)]
pub(super) struct Form {
    /// CloudHSM takes only a public key that needs the login, and a YubiHSM only one that does not.
    hides_public: bool,
    /// Whether the two "recover" usages are turned off, or left out.
    states_recover: bool,
}

impl Form {
    pub(super) const ALL: [Self; 4] = [
        Self { hides_public: false, states_recover: true },
        Self { hides_public: true, states_recover: true },
        Self { hides_public: false, states_recover: false },
        Self { hides_public: true, states_recover: false },
    ];

    /// A private or secret key. Every usage is stated, because tokens allow what is left out.
    pub(super) fn secret(self, key: &Blueprint) -> Vec<Attribute> {
        let algorithm = key.spec.algorithm;
        let signs = algorithm.usage() == Usage::Sig;
        let mut template = named(key, class_of(algorithm));
        template.extend([
            Attribute::Private(true),
            Attribute::Sensitive(true),
            Attribute::Extractable(false),
            Attribute::Sign(signs),
            Attribute::Decrypt(!signs),
            Attribute::Unwrap(false),
        ]);
        match algorithm.is_symmetric() {
            true => template.extend([
                Attribute::Verify(signs),
                Attribute::Encrypt(!signs),
                Attribute::Wrap(false),
            ]),
            false => template.extend(self.states_recover.then_some(Attribute::SignRecover(false))),
        }
        template
    }

    /// A public key, without its value.
    pub(super) fn public(self, key: &Blueprint) -> Vec<Attribute> {
        let signs = key.spec.algorithm.usage() == Usage::Sig;
        let mut template = named(key, ObjectClass::PUBLIC_KEY);
        template.extend([
            Attribute::Private(self.hides_public),
            Attribute::Verify(signs),
            Attribute::Encrypt(!signs),
            Attribute::Wrap(false),
        ]);
        template.extend(self.states_recover.then_some(Attribute::VerifyRecover(false)));
        template
    }
}

pub(super) fn rsa_size(bits: u32) -> [Attribute; 2] {
    let bits = std::ffi::c_ulong::from(bits);
    [Attribute::ModulusBits(bits.into()), Attribute::PublicExponent(vec![1, 0, 1])]
}

pub(super) fn length(bytes: u32) -> Attribute {
    Attribute::ValueLen(std::ffi::c_ulong::from(bytes).into())
}

fn named(key: &Blueprint, class: ObjectClass) -> Vec<Attribute> {
    vec![
        Attribute::Class(class),
        Attribute::KeyType(key_types(key.spec.algorithm)[0]),
        Attribute::Id(own_id(key)),
        Attribute::Label(key.backend_name().into_bytes()),
        Attribute::Token(true),
        Attribute::Derive(false),
    ]
}

/// Any one of these will do.
fn uses(algorithm: Algorithm) -> &'static [MechanismType] {
    use Algorithm::*;
    match algorithm {
        Es256 | Es384 | Es512 | Es256k => &[MechanismType::ECDSA],
        Rs256 | Rs384 | Rs512 => &[MechanismType::RSA_PKCS],
        Ps256 | Ps384 | Ps512 => &[MechanismType::RSA_PKCS_PSS],
        EdDsa => &[MechanismType::EDDSA],
        Hs256 => &[MechanismType::SHA256_HMAC],
        Hs384 => &[MechanismType::SHA384_HMAC],
        Hs512 => &[MechanismType::SHA512_HMAC],
        A128Gcm | A256Gcm => &[MechanismType::AES_GCM],
        RsaOaep256 => &[MechanismType::RSA_PKCS_OAEP, MechanismType::RSA_X_509],
        _ => &[],
    }
}
