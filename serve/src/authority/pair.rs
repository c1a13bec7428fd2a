//! One authority: its certificate, its issuers and its key.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use der::{
    Decode, Encode,
    asn1::{Any, BitString},
    pem::LineEnding,
};
use keywright_keys::{Problem, Reason};
use rcgen::{
    CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyIdMethod, KeyPair, KeyUsagePurpose, PublicKeyData, SigningKey,
};
use rustls::{
    RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    server::WebPkiClientVerifier,
};
use time::OffsetDateTime;
use x509_cert::{
    certificate::{CertificateInner, Raw},
    ext::pkix::{
        BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectKeyIdentifier,
    },
};
use zeroize::Zeroizing;

/// An authority's certificate and key.
pub(crate) struct Pair {
    /// Its own certificate first.
    chain: Vec<Certificate>,
    key: Zeroizing<KeyPair>,
    key_pem: Zeroizing<Vec<u8>>,
}

struct Certificate {
    der: CertificateDer<'static>,
    pem: String,
    fields: CertificateInner<Raw>,
}

impl Pair {
    pub(super) fn generate() -> Result<Self, Problem> {
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, "Keywright CA");
        params.is_ca = IsCa::Ca(rcgen::BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        params.not_before = OffsetDateTime::now_utc() - time::Duration::days(1);
        // Workloads read it once, at their start, so it must not expire under them.
        params.not_after = OffsetDateTime::now_utc() + time::Duration::days(30 * 365);
        let failed = |error: rcgen::Error| refusal(&error.to_string());
        let key = Zeroizing::new(KeyPair::generate().map_err(failed)?);
        let certificate = params.self_signed(&*key).map_err(failed)?.pem();
        Self::read(&[certificate.as_bytes()], Zeroizing::new(key.serialize_pem()).as_bytes())
    }

    /// Reads PEM. The certificates may come in any order, and in several files.
    pub(super) fn read(certificates: &[&[u8]], key_pem: &[u8]) -> Result<Self, Problem> {
        let key = PrivateKeyDer::from_pem_slice(key_pem).ok().map(Zeroizing::new);
        let key = key.and_then(|key| KeyPair::try_from(&*key).ok()).ok_or_else(|| {
            refusal(
                "it has no key that can be read; give ca.key or tls.key as PEM with no password: \
                 RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519",
            )
        })?;
        let key = Zeroizing::new(key);
        let mut others: Vec<Certificate> = Vec::new();
        for der in certificates.iter().flat_map(|pem| CertificateDer::pem_slice_iter(pem)) {
            let certificate = der.ok().and_then(Certificate::read);
            others.push(certificate.ok_or_else(|| refusal("a certificate is damaged; give PEM"))?);
        }
        let own = others.iter().position(|it| it.public_key() == key.der_bytes());
        let own = own.ok_or_else(|| {
            refusal("no certificate belongs to its key; give that one as PEM in ca.crt or tls.crt")
        })?;
        // Only its own issuers are kept, since clients will trust each of them.
        let mut chain = vec![others.remove(own)];
        while let Some(last) = chain.last().filter(|last| !last.is_issued_by(last))
            && let Some(issuer) = others.iter().position(|other| last.is_issued_by(other))
        {
            chain.push(others.remove(issuer));
        }
        Ok(Self { chain, key, key_pem: key_pem.to_vec().into() })
    }

    /// Checks that clients would take a certificate of it now.
    pub(super) fn check(&self) -> Result<(), Problem> {
        for (depth, certificate) in self.chain.iter().enumerate() {
            if let Some(fault) = certificate.fault(depth) {
                let subject = certificate.fields.tbs_certificate().subject().to_string();
                return Err(refusal(&format!("{} {fault}", keywright_keys::quoted(&subject))));
            }
        }
        self.try_out().map_err(|error| {
            refusal(&format!("a certificate that it signs is not accepted ({error}); give another"))
        })
    }

    /// A certificate for `key`, and after it those that lead to the root.
    pub(crate) fn issue(
        &self,
        mut params: CertificateParams,
        key: &KeyPair,
    ) -> anyhow::Result<Vec<CertificateDer<'static>>> {
        let own = self.chain[0].fields.tbs_certificate();
        let mut issuer = CertificateParams::default();
        if let Some((_, id)) = own.get_extension::<SubjectKeyIdentifier>()? {
            issuer.key_identifier_method = KeyIdMethod::PreSpecified(id.0.as_bytes().to_vec());
            params.use_authority_key_identifier_extension = true;
        }
        let draft = params.signed_by(key, &Issuer::new(issuer, &*self.key))?;
        // Verifiers compare names byte for byte, and rcgen cannot spell one that repeats an
        // attribute, such as DC=corp,DC=example. So the issuer's name is put in afterwards.
        let parts = <[Any; 3]>::try_from(Vec::<Any>::from_der(draft.der())?);
        let [body, algorithm, _] =
            parts.map_err(|_| anyhow::anyhow!("rcgen made no certificate"))?;
        let mut fields: Vec<Any> = body.decode_as()?;
        fields[ISSUER_FIELD] = Any::from_der(&own.subject().to_der()?)?;
        let body = fields.to_der()?;
        let signature = BitString::from_bytes(&self.key.sign(&body)?)?;
        let signed =
            vec![Any::from_der(&body)?, algorithm, Any::encode_from(&signature)?].to_der()?;
        let intermediates = self.chain.iter().filter(|it| !it.is_issued_by(it));
        Ok([signed.into()].into_iter().chain(intermediates.map(|it| it.der.clone())).collect())
    }

    pub(super) fn derive_key(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        keywright_store::mac(self.key.serialized_der(), purpose.as_bytes())
    }

    pub(super) fn chain_pem(&self) -> impl Iterator<Item = &str> {
        self.chain.iter().map(|certificate| certificate.pem.as_str())
    }

    pub(super) fn key_pem(&self) -> &[u8] {
        &self.key_pem
    }

    /// When the first certificate of its chain expires.
    pub(super) fn ends_at(&self) -> der::DateTime {
        let ends = self.chain.iter().map(|it| it.fields.tbs_certificate().validity().not_after);
        ends.map(|end| end.to_date_time()).min().unwrap_or(der::DateTime::INFINITY)
    }

    pub(super) fn ends_within(&self, time: Duration) -> bool {
        self.ends_at().to_system_time() <= SystemTime::now() + time
    }

    fn try_out(&self) -> anyhow::Result<()> {
        let mut params = CertificateParams::default();
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        let chain = self.issue(params, &KeyPair::generate()?)?;
        let mut roots = RootCertStore::empty();
        roots.add(self.chain[0].der.clone())?;
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider).build()?;
        verifier.verify_client_cert(&chain[0], &[], UnixTime::now())?;
        Ok(())
    }
}

impl PartialEq for Pair {
    fn eq(&self, other: &Self) -> bool {
        self.chain_pem().eq(other.chain_pem())
    }
}

impl Certificate {
    fn read(der: CertificateDer<'static>) -> Option<Self> {
        let pem = der::pem::encode_string("CERTIFICATE", LineEnding::LF, &der).ok()?;
        Some(Self { fields: CertificateInner::from_der(&der).ok()?, der, pem })
    }

    fn public_key(&self) -> &[u8] {
        self.fields.tbs_certificate().subject_public_key_info().subject_public_key.raw_bytes()
    }

    fn is_issued_by(&self, other: &Self) -> bool {
        self.fields.tbs_certificate().issuer() == other.fields.tbs_certificate().subject()
    }

    /// Why it cannot stand above our certificates, with `depth` authorities between it and them.
    fn fault(&self, depth: usize) -> Option<String> {
        let fields = self.fields.tbs_certificate();
        let (validity, now) = (fields.validity(), SystemTime::now());
        let basic = fields.get_extension::<BasicConstraints>().ok().flatten();
        let usage = fields.get_extension::<KeyUsage>().ok().flatten();
        let purposes = fields.get_extension::<ExtendedKeyUsage>().ok().flatten();
        let has_both_ends = |purposes: &ExtendedKeyUsage| {
            TLS_PURPOSES.iter().all(|wanted| purposes.0.iter().any(|it| it.to_string() == *wanted))
        };
        Some(match basic.filter(|(_, basic)| basic.ca) {
            None => "is no authority; give one with basicConstraints=CA:TRUE".into(),
            Some((_, basic))
                if basic.path_len_constraint.is_some_and(|most| depth > most.into()) =>
            {
                "allows no authority this far below it; give one that it does allow".into()
            }
            _ if usage.is_some_and(|(_, usage)| !usage.key_cert_sign()) => {
                "may not sign certificates; give one with keyUsage=keyCertSign".into()
            }
            _ if purposes.is_some_and(|(_, purposes)| !has_both_ends(&purposes)) => {
                "limits extendedKeyUsage; give one that has serverAuth and clientAuth".into()
            }
            // The operator does not know every name that the signer has been given.
            _ if !matches!(fields.get_extension::<NameConstraints>(), Ok(None)) => {
                "has name constraints, which are not supported; give one without".into()
            }
            _ if validity.not_after.to_date_time().to_system_time() <= now => {
                format!("expired at {}; give a newer one", validity.not_after)
            }
            _ if now < validity.not_before.to_date_time().to_system_time() => {
                format!("is not valid before {}; wait, or give another", validity.not_before)
            }
            _ => return None,
        })
    }
}

fn refusal(message: &str) -> Problem {
    Problem::new(Reason::InvalidKey, message)
}

/// In RFC 5280's TBSCertificate it follows the version, the serial number and the algorithm.
const ISSUER_FIELD: usize = 3;
/// serverAuth and clientAuth.
const TLS_PURPOSES: [&str; 2] = ["1.3.6.1.5.5.7.3.1", "1.3.6.1.5.5.7.3.2"];
