//! Builds a certificate or a request in two steps, since the key that signs it may be far away.

use der::{
    Any, DateTime, Document, Encode,
    asn1::BitString,
    pem::{self, LineEnding},
};
use keywright_crds::rules::distinguished_name;
use keywright_keys::{
    Algorithm, Duration, Family, Problem, PublicKey, Timestamp, certificate::Wanted,
    ledger::Version,
};
use keywright_providers::{Verifier, ecdsa};
use rsa::pss::get_default_pss_signature_algo_id as pss;
use sha2::{Digest, Sha256, Sha384, Sha512};
use spki::{
    AlgorithmIdentifierOwned, DynSignatureAlgorithmIdentifier, EncodePublicKey, ObjectIdentifier,
    SubjectPublicKeyInfoOwned, SubjectPublicKeyInfoRef,
};
use x509_cert::{
    TbsCertificate,
    builder::{self, Builder, CertificateBuilder, profile::BuilderProfile},
    ext::{
        Extension, ToExtension,
        pkix::{BasicConstraints, KeyUsage, KeyUsages, SubjectKeyIdentifier},
    },
    name::Name,
    request::RequestBuilder,
    serial_number::SerialNumber,
    time::{Time, Validity},
};

use super::refusal;

/// A certificate or a request that lacks only the signature of its own key.
pub struct Draft {
    builder: Unsigned,
    key: Subject,
    to_sign: Vec<u8>,
}

enum Unsigned {
    Certificate(Box<CertificateBuilder<EndEntity>>),
    Request(Box<RequestBuilder>),
}

impl Draft {
    /// A self-signed certificate. All but its signature follows from the version.
    pub fn certificate(version: &Version, wanted: &Wanted) -> Result<Self, Problem> {
        let (key, name) = (Subject::of(version)?, distinguished_name(&wanted.subject)?);
        let build = || {
            let serial = SerialNumber::new(&Sha256::digest(&version.key.id)[..16])?;
            let end = wanted.valid_for.map(|life| time(version.created_at + life)).transpose()?;
            let validity =
                Validity::new(time(version.created_at - BACKDATE)?, end.unwrap_or(Time::INFINITY));
            let public = SubjectPublicKeyInfoOwned::from_key(&key)?;
            let mut builder = CertificateBuilder::new(EndEntity(name), serial, validity, public)?;
            builder::Result::Ok((builder.finalize(&key)?, Unsigned::Certificate(builder.into())))
        };
        let (to_sign, builder) = build().map_err(unbuilt)?;
        Ok(Self { builder, key, to_sign })
    }

    /// A PKCS#10 request.
    pub fn request(version: &Version, wanted: &Wanted) -> Result<Self, Problem> {
        let (key, name) = (Subject::of(version)?, distinguished_name(&wanted.subject)?);
        let build = || {
            let mut builder = RequestBuilder::new(name)?;
            builder.add_extension(&only_signs())?;
            builder::Result::Ok((builder.finalize(&key)?, Unsigned::Request(builder.into())))
        };
        let (to_sign, builder) = build().map_err(unbuilt)?;
        Ok(Self { builder, key, to_sign })
    }

    /// What the key is to sign.
    pub fn to_sign(&self) -> &[u8] {
        &self.to_sign
    }

    /// The PEM, given the signature as a JWS has it.
    pub fn finish(self, signature: &[u8]) -> Result<String, Problem> {
        let Subject { algorithm, public } = &self.key;
        let verifier = Verifier::new(*algorithm, public).map_err(unbuilt)?;
        if !verifier.verifies(&self.to_sign, signature) {
            return Err(unbuilt("the backend's signature is not this key's"));
        }
        let of_ecdsa =
            (algorithm.family() == Family::Ec).then(|| ecdsa::to_der(*algorithm, signature));
        let build = || {
            let bits = BitString::from_bytes(of_ecdsa.flatten().as_deref().unwrap_or(signature))?;
            builder::Result::Ok(match self.builder {
                Unsigned::Certificate(it) => {
                    ("CERTIFICATE", it.assemble(bits, &self.key)?.to_der()?)
                }
                Unsigned::Request(it) => {
                    ("CERTIFICATE REQUEST", it.assemble(bits, &self.key)?.to_der()?)
                }
            })
        };
        let (label, der) = build().map_err(unbuilt)?;
        pem::encode_string(label, LineEnding::LF, &der).map_err(unbuilt)
    }
}

/// A key as the builders want to know it. They never ask it to sign.
#[derive(Clone)]
struct Subject {
    algorithm: Algorithm,
    public: PublicKey,
}

impl Subject {
    fn of(version: &Version) -> Result<Self, Problem> {
        let public = version.public_key.clone().ok_or_else(|| unbuilt("the key is a secret"))?;
        Ok(Self { algorithm: version.algorithm(), public })
    }
}

impl signature::Keypair for Subject {
    type VerifyingKey = Self;

    fn verifying_key(&self) -> Self {
        self.clone()
    }
}

impl EncodePublicKey for Subject {
    fn to_public_key_der(&self) -> spki::Result<Document> {
        Ok(Document::try_from(self.public.spki())?)
    }
}

impl DynSignatureAlgorithmIdentifier for Subject {
    fn signature_algorithm_identifier(&self) -> spki::Result<AlgorithmIdentifierOwned> {
        let oid = match self.algorithm {
            Algorithm::Ps256 => return pss::<Sha256>(),
            Algorithm::Ps384 => return pss::<Sha384>(),
            Algorithm::Ps512 => return pss::<Sha512>(),
            Algorithm::Rs256 => "1.2.840.113549.1.1.11",
            Algorithm::Rs384 => "1.2.840.113549.1.1.12",
            Algorithm::Rs512 => "1.2.840.113549.1.1.13",
            Algorithm::Es256 | Algorithm::Es256k => "1.2.840.10045.4.3.2",
            Algorithm::Es384 => "1.2.840.10045.4.3.3",
            Algorithm::Es512 => "1.2.840.10045.4.3.4",
            // EdDSA and ML-DSA have one identifier for the key and the signature.
            _ => return Ok(SubjectPublicKeyInfoOwned::from_key(self)?.algorithm),
        };
        let oid = ObjectIdentifier::new(oid).map_err(der::Error::from)?;
        let parameters = (self.algorithm.family() == Family::Rsa).then(Any::null);
        Ok(AlgorithmIdentifierOwned { oid, parameters })
    }
}

/// A certificate that can issue no other.
struct EndEntity(Name);

impl BuilderProfile for EndEntity {
    fn get_issuer(&self, subject: &Name) -> Name {
        subject.clone()
    }

    fn get_subject(&self) -> Name {
        self.0.clone()
    }

    fn build_extensions(
        &self,
        key: SubjectPublicKeyInfoRef<'_>,
        _: SubjectPublicKeyInfoRef<'_>,
        _: &TbsCertificate,
    ) -> builder::Result<Vec<Extension>> {
        let no_authority = BasicConstraints { ca: false, path_len_constraint: None };
        Ok(vec![
            no_authority.to_extension(&self.0, &[])?,
            only_signs().to_extension(&self.0, &[])?,
            SubjectKeyIdentifier::try_from(key)?.to_extension(&self.0, &[])?,
        ])
    }
}

fn only_signs() -> KeyUsage {
    KeyUsage(KeyUsages::DigitalSignature.into())
}

fn time(at: Timestamp) -> der::Result<Time> {
    let since_1970 = std::time::Duration::from_secs(at.as_second().try_into().unwrap_or_default());
    DateTime::from_unix_duration(since_1970).map(Time::from)
}

fn unbuilt(cause: impl std::fmt::Display) -> Problem {
    refusal(format!("no certificate can be made: {cause}"))
}

/// For verifiers whose clocks are behind.
const BACKDATE: Duration = Duration::hours(1);
