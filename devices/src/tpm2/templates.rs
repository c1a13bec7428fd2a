//! The public areas that keys are made from. A change to a primary's makes another key.

use keywright_keys::{Algorithm, Family, KeySpec, PublicKey};
use tss_esapi::{
    Error, Result, WrapperErrorKind,
    abstraction::{AsymmetricAlgorithmSelection, DefaultKey, ek},
    attributes::ObjectAttributesBuilder,
    interface_types::{algorithm::HashingAlgorithm, ecc::EccCurve, key_bits::RsaKeyBits},
    structures::{
        Digest, EccPoint, EccScheme, HashScheme, HmacScheme, KeyDerivationFunctionScheme,
        KeyedHashScheme, Public, PublicEccParameters, PublicKeyRsa, PublicKeyedHashParameters,
        PublicParameters, PublicRsaParameters, RsaExponent, RsaScheme, SymmetricDefinitionObject,
    },
};

use crate::raw;

/// The TCG's P-256 endorsement key, which outlasts a clear.
pub(super) fn endorsement() -> Result<Public> {
    let curve = AsymmetricAlgorithmSelection::Ecc(EccCurve::NistP256);
    ek::create_ek_public_from_default_template_2(curve, DefaultKey)
}

/// Whether a key that the TPM keeps was made from [`endorsement`].
pub(super) fn is_endorsement(public: &Public) -> bool {
    let without_point = |mut public: Public| {
        if let Public::Ecc { unique, .. } = &mut public {
            *unique = EccPoint::default();
        }
        public
    };
    endorsement().is_ok_and(|template| without_point(template) == without_point(public.clone()))
}

/// The primary that every key is wrapped by.
pub(super) fn parent() -> Result<Public> {
    let parameters = PublicEccParameters::new(
        SymmetricDefinitionObject::AES_128_CFB,
        EccScheme::Null,
        EccCurve::NistP256,
        KeyDerivationFunctionScheme::Null,
    );
    area(bound().with_restricted(true).with_decrypt(true), PublicParameters::Ecc(parameters))
}

/// The primary that signs statements. Being restricted, it signs only what the TPM itself says.
pub(super) fn attestation() -> Result<Public> {
    let attributes = bound().with_restricted(true).with_sign_encrypt(true);
    area(attributes, parameters(Algorithm::Es256.into())?)
}

/// A key that the TPM lets serve one algorithm alone.
pub(super) fn key(spec: KeySpec) -> Result<Public> {
    let decrypts = spec.algorithm.guards_data();
    area(bound().with_decrypt(decrypts).with_sign_encrypt(!decrypts), parameters(spec)?)
}

pub(super) fn parameters(spec: KeySpec) -> Result<PublicParameters> {
    use Algorithm::*;
    let hash = HashScheme::new(hash(spec.algorithm));
    let (no_cipher, no_kdf) = (SymmetricDefinitionObject::Null, KeyDerivationFunctionScheme::Null);
    let ecdsa = |curve| {
        let scheme = EccScheme::EcDsa(hash);
        Ok(PublicParameters::Ecc(PublicEccParameters::new(no_cipher, scheme, curve, no_kdf)))
    };
    let rsa = |scheme| {
        let bits = spec.bits.and_then(|bits| u16::try_from(bits).ok()).unwrap_or_default();
        let (bits, exponent) = (RsaKeyBits::try_from(bits)?, RsaExponent::default());
        Ok(PublicParameters::Rsa(PublicRsaParameters::new(no_cipher, scheme, bits, exponent)))
    };
    match spec.algorithm {
        Es256 => ecdsa(EccCurve::NistP256),
        Es384 => ecdsa(EccCurve::NistP384),
        Es512 => ecdsa(EccCurve::NistP521),
        Rs256 | Rs384 | Rs512 => rsa(RsaScheme::RsaSsa(hash)),
        Ps256 | Ps384 | Ps512 => rsa(RsaScheme::RsaPss(hash)),
        RsaOaep256 => rsa(RsaScheme::Oaep(hash)),
        // The TPM makes a secret as long as the digest, and no other.
        Hs256 | Hs384 | Hs512 if spec == KeySpec::from(spec.algorithm) => {
            let hmac_scheme = HmacScheme::new(hash.hashing_algorithm());
            let scheme = KeyedHashScheme::Hmac { hmac_scheme };
            Ok(PublicParameters::KeyedHash(PublicKeyedHashParameters::new(scheme)))
        }
        _ => Err(Error::WrapperError(WrapperErrorKind::UnsupportedParam)),
    }
}

pub(super) fn hash(algorithm: Algorithm) -> HashingAlgorithm {
    use Algorithm::*;
    match algorithm {
        Es384 | Rs384 | Ps384 | Hs384 => HashingAlgorithm::Sha384,
        Es512 | Rs512 | Ps512 | Hs512 => HashingAlgorithm::Sha512,
        _ => HashingAlgorithm::Sha256,
    }
}

/// The key in a public area, if it is an asymmetric one for this algorithm.
pub(super) fn public_key(algorithm: Algorithm, public: &Public) -> Option<PublicKey> {
    match (algorithm.family(), public) {
        (Family::Ec, Public::Ecc { unique, .. }) => {
            let point = raw::pair(algorithm, unique.x().value(), unique.y().value())?;
            raw::curve_key(algorithm, &[&[4][..], &point].concat())
        }
        (Family::Rsa, Public::Rsa { unique, parameters, .. }) => {
            let exponent =
                Some(parameters.exponent().value()).filter(|it| *it != 0).unwrap_or(65537);
            raw::rsa_key(unique.value(), &exponent.to_be_bytes())
        }
        _ => None,
    }
}

/// Made in this TPM and never leaving it. Without noDA, each power cut would count as a wrong
/// password, and a few would lock the whole chip.
fn bound() -> ObjectAttributesBuilder {
    ObjectAttributesBuilder::new()
        .with_fixed_tpm(true)
        .with_fixed_parent(true)
        .with_sensitive_data_origin(true)
        .with_user_with_auth(true)
        .with_no_da(true)
}

fn area(attributes: ObjectAttributesBuilder, parameters: PublicParameters) -> Result<Public> {
    let (object_attributes, auth_policy) = (attributes.build()?, Digest::default());
    let name_hashing_algorithm = HashingAlgorithm::Sha256;
    macro_rules! public {
        ($kind:ident, $parameters:ident, $unique:ty) => {
            Ok(Public::$kind {
                object_attributes,
                name_hashing_algorithm,
                auth_policy,
                parameters: $parameters,
                unique: <$unique>::default(),
            })
        };
    }
    match parameters {
        PublicParameters::Ecc(parameters) => public!(Ecc, parameters, EccPoint),
        PublicParameters::Rsa(parameters) => public!(Rsa, parameters, PublicKeyRsa),
        PublicParameters::KeyedHash(parameters) => public!(KeyedHash, parameters, Digest),
        PublicParameters::SymCipher(parameters) => public!(SymCipher, parameters, Digest),
    }
}
