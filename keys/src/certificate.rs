//! A version's X.509 certificate: its record, and what a KeyObject asks of it. Certificates are
//! parsed and built in `keywright-keyfile`.

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use sha1::Sha1;
use sha2::{Digest, Sha256};

use crate::{
    Duration, Header, Owned, Record,
    ledger::{Ledger, State, Version},
};

/// The certificate of one version. It is a record of its own, because release 0.1.0 would refuse a
/// ledger that had it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct Certificate {
    /// Its id is the version's.
    pub header: Header,
    /// The id of the version's ledger.
    pub ledger: String,
    /// Where it came from.
    pub origin: Origin,
    /// The certificate and its issuers.
    pub chain: Chain,
}

impl Certificate {
    /// The record for a version of this ledger.
    pub fn new(ledger: &Ledger, version: &Version, origin: Origin, chain: Chain) -> Self {
        let Header { id, owner, site, .. } = &ledger.header;
        let header = Header::new(version.key.id.clone(), owner.clone(), site.clone());
        Self { header, ledger: id.clone(), origin, chain }
    }

    /// One with no chain.
    pub fn empty(header: Header) -> Self {
        Self { header, ledger: String::new(), origin: Origin::External, chain: Chain::default() }
    }

    /// The name of its Secret. It has no namespace's UID, so a restore need not rename it.
    pub fn secret_name(version_id: &str) -> String {
        format!("certificate-{version_id}")
    }

    /// Whether it is of a version of this ledger, which is not a volume.
    pub fn belongs_to(&self, ledger: &Ledger) -> bool {
        !Ledger::is_volume_id(&ledger.header.id) && ledger.header.answers_to(&self.ledger)
    }

    /// Whether its version has expired or is revoked. `ledger` is joined with its volumes.
    pub fn has_ended(&self, ledger: &Ledger) -> bool {
        ledger.version(&self.header.id).is_some_and(|version| version.state >= State::Expired)
    }
}

impl Owned for Certificate {
    fn header(&self) -> &Header {
        &self.header
    }

    fn header_mut(&mut self) -> &mut Header {
        &mut self.header
    }
}

impl Record for Certificate {
    const FORMAT: u32 = 1;
}

/// Where a certificate came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Origin {
    /// The operator made it.
    SelfSigned,
    /// A user added it.
    External,
    /// It was in the file that the key was imported from.
    Imported,
}

/// A certificate, and then each issuer in turn.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Chain {
    /// Each is DER in base64, as in a JWK's `x5c`.
    certificates: Vec<String>,
    not_after: Timestamp,
}

impl Chain {
    /// The most certificates in one chain.
    pub const MAX_LENGTH: usize = 8;
    /// The most that they take together, as DER.
    pub const MAX_BYTES: usize = 16 * 1024;

    /// `not_after` is when the first of them expires.
    pub fn new<'a>(certificates: impl Iterator<Item = &'a [u8]>, not_after: Timestamp) -> Self {
        Self { certificates: certificates.map(|der| STANDARD.encode(der)).collect(), not_after }
    }

    /// When the first of its certificates expires.
    pub fn not_after(&self) -> Timestamp {
        self.not_after
    }

    /// The value of a JWK's `x5c`.
    pub fn x5c(&self) -> &[String] {
        &self.certificates
    }

    /// The SHA-1 of the key's own certificate, in base64url.
    pub fn x5t(&self) -> String {
        URL_SAFE_NO_PAD.encode(Sha1::digest(self.each_der().next().unwrap_or_default()))
    }

    /// The same with SHA-256.
    pub fn x5t_s256(&self) -> String {
        URL_SAFE_NO_PAD.encode(Sha256::digest(self.each_der().next().unwrap_or_default()))
    }

    /// A `CERTIFICATE` block for each, the key's own first.
    pub fn pem_blocks(&self) -> impl Iterator<Item = String> {
        // Encoding fails only on a bad label or a length beyond any certificate's.
        self.each_der()
            .flat_map(|der| der::pem::encode_string("CERTIFICATE", der::pem::LineEnding::LF, &der))
    }

    fn each_der(&self) -> impl Iterator<Item = Vec<u8>> {
        self.certificates.iter().flat_map(|text| STANDARD.decode(text))
    }
}

/// `keys[].certificate`, checked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Wanted {
    /// A distinguished name, such as `CN=shop`.
    pub subject: String,
    /// Whether a user's CA issues it.
    pub is_external: bool,
    /// The life of a self-signed one. With none, it has no end.
    pub valid_for: Option<Duration>,
}

impl Wanted {
    /// From the fields of the spec.
    pub fn new(subject: String, is_external: bool, valid_for: Option<Duration>) -> Self {
        Self { subject, is_external, valid_for }
    }

    /// Whether `version` still needs a certificate, given the one that it has. One that has signed
    /// keeps its own, since tokens may name it.
    pub fn is_owed(&self, version: &Version, has: Option<&Certificate>, now: Timestamp) -> bool {
        let is_unfit = |it: &Certificate| {
            self.is_external
                && version.valid_from.is_none()
                && (it.origin == Origin::SelfSigned || it.chain.not_after <= now)
        };
        version.state == State::Valid && has.is_none_or(is_unfit)
    }
}
