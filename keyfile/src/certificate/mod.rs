//! Reads and checks the X.509 chain of a key, and drafts its certificate or its request.

mod draft;

use keywright_keys::{Duration, Problem, PublicKey, Reason, Timestamp, certificate::Chain, quoted};
use x509_cert::{Certificate, time::Time};

pub use self::draft::Draft;
use crate::{
    asn1,
    contents::{Contents, Format},
};

/// Certificates that have been parsed, in the order that they stand in.
pub struct Certificates(Vec<(Vec<u8>, Certificate)>);

impl Certificates {
    /// Reads PEM or DER. A file with a private key is refused, since a chain is shown to everyone.
    pub fn read(file: &[u8]) -> Result<Self, Problem> {
        let documents = match Contents::of(file).map_err(|it| refusal(it.message))? {
            Contents::Documents(documents) => documents.map_err(|it| refusal(it.message))?,
            _ => Vec::new(),
        };
        if documents.iter().any(|it| it.format.is_private()) {
            return Err(refusal("the file has a private key; give only the certificates"));
        }
        let certificates = documents.iter().filter(|it| it.format == Format::Certificate);
        Self::from_der(certificates.map(|it| it.bytes.to_vec()).collect())
    }

    /// Parses each. One that stands twice counts once.
    pub fn from_der(all: Vec<Vec<u8>>) -> Result<Self, Problem> {
        if all.is_empty() {
            return Err(refusal("found no certificate; give your CA's answer as PEM or DER"));
        }
        if all.len() > MAX_IN_FILE {
            return Err(refusal(format!(
                "there are over {MAX_IN_FILE} certificates; give one chain"
            )));
        }
        let mut parsed: Vec<(Vec<u8>, Certificate)> = Vec::new();
        for der in all {
            let certificate = asn1::certificate(&der).map_err(|it| refusal(it.message))?;
            if parsed.iter().all(|(known, _)| *known != der) {
                parsed.push((der, certificate));
            }
        }
        Ok(Self(parsed))
    }

    /// The DER of each.
    pub fn into_der(self) -> impl Iterator<Item = Vec<u8>> {
        self.0.into_iter().map(|(der, _)| der)
    }

    /// Whether one of them is for this key.
    pub fn has(&self, key: &PublicKey) -> bool {
        self.0.iter().any(|(_, certificate)| is_for(certificate, key))
    }

    /// Those of this key's chain, its own first. PKCS#12 and key files have them in any order.
    pub fn sorted_for(mut self, key: &PublicKey) -> Self {
        self.0.sort_by_key(|(_, it)| std::cmp::Reverse(end_of(it)));
        let mut next = self.0.iter().position(|(_, it)| is_for(it, key));
        let mut sorted = Vec::new();
        while let Some(at) = next {
            let (der, certificate) = self.0.remove(at);
            let is_root = issues(&certificate, &certificate);
            next = self.0.iter().position(|(_, it)| !is_root && issues(it, &certificate));
            sorted.push((der, certificate));
        }
        Self(sorted)
    }

    /// The chain, if it is this key's, in order and in date. Whom to trust is the verifier's choice,
    /// so signatures are not checked.
    pub fn chain_for(&self, key: &PublicKey, now: Timestamp) -> Result<Chain, Problem> {
        let all: Vec<&Certificate> = self.0.iter().map(|(_, certificate)| certificate).collect();
        let own = all.iter().position(|it| is_for(it, key)).ok_or_else(Self::for_another_key)?;
        let stray = all.windows(2).find(|pair| !issues(pair[1], pair[0]));
        let disorder = match stray {
            _ if own > 0 => Some(format!("the key's own certificate is number {}", own + 1)),
            Some([issued, next]) => Some(format!("{} has not issued {}", name(next), name(issued))),
            _ => None,
        };
        if let Some(cause) = disorder {
            return Err(refusal(format!(
                "the chain is out of order: {cause}; put the key's own first, and then each issuer in turn"
            )));
        }
        for certificate in &all {
            let (name, end) = (name(certificate), end_of(certificate));
            let start = timestamp(certificate.tbs_certificate().validity().not_before);
            if end <= now {
                return Err(refusal(format!(
                    "the certificate of {name} expired at {end:.0}; get a new one"
                )));
            }
            if start > now + MAX_EARLINESS {
                return Err(refusal(format!(
                    "the certificate of {name} is not valid before {start:.0}; add it then"
                )));
            }
        }
        let bytes: usize = self.0.iter().map(|(der, _)| der.len()).sum();
        if all.len() > Chain::MAX_LENGTH || bytes > Chain::MAX_BYTES {
            return Err(refusal(format!(
                "a chain has at most {} certificates and {} bytes; leave out the root",
                Chain::MAX_LENGTH,
                Chain::MAX_BYTES
            )));
        }
        Ok(self.unchecked())
    }

    /// The refusal of certificates that are for none of the keys at hand.
    pub fn for_another_key() -> Problem {
        refusal(
            "the certificate is for another key; give the one that was issued for this key's request",
        )
    }

    /// The chain as it stands, to compare with one that is stored.
    pub fn unchecked(&self) -> Chain {
        let end = self.0.iter().map(|(_, it)| end_of(it)).min().unwrap_or(Timestamp::MAX);
        Chain::new(self.0.iter().map(|(der, _)| &der[..]), end)
    }
}

fn is_for(certificate: &Certificate, key: &PublicKey) -> bool {
    asn1::subject_key(certificate).is_ok_and(|subject| subject.public == *key)
}

/// CAs spell one name in several string types, so the names are compared as text.
fn issues(issuer: &Certificate, issued: &Certificate) -> bool {
    let names = [issuer.tbs_certificate().subject(), issued.tbs_certificate().issuer()];
    names[0] == names[1] || names[0].to_string().eq_ignore_ascii_case(&names[1].to_string())
}

fn name(certificate: &Certificate) -> String {
    quoted(&certificate.tbs_certificate().subject().to_string())
}

fn end_of(certificate: &Certificate) -> Timestamp {
    timestamp(certificate.tbs_certificate().validity().not_after)
}

/// RFC 5280's "no end" is a day past the last `Timestamp`.
fn timestamp(time: Time) -> Timestamp {
    let seconds = i64::try_from(time.to_unix_duration().as_secs()).unwrap_or(i64::MAX);
    Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX)
}

fn refusal(message: impl Into<String>) -> Problem {
    Problem::new(Reason::InvalidCertificate, message)
}

const MAX_IN_FILE: usize = 64;
/// A CA's clock may be ahead.
const MAX_EARLINESS: Duration = Duration::hours(1);
