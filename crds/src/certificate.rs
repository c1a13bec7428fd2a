//! The fields and the annotations for X.509 certificates.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use keywright_keys::{Problem, Reason, certificate::Certificate};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{names, rules, schema};

/// The certificate that each version of a key gets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct CertificateSpec {
    /// A distinguished name, such as CN=shop,O=Example. A change applies to later certificates.
    #[schemars(length(min = 1, max = 1024))]
    pub subject: String,
    /// SelfSigned: the operator makes it. External: your CA answers `keywright certificate request`,
    /// and a rotation waits for that.
    #[serde(default)]
    pub issuer: CertificateIssuer,
    /// The life of a self-signed certificate, from when its version is made. Default: no end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "schema::duration")]
    pub valid_for: Option<String>,
}

/// Who issues a certificate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum CertificateIssuer {
    #[default]
    SelfSigned,
    External,
}

/// What a profile's verifiers see of certificates.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct CertificatesSpec {
    /// true: each key of the JWKS has its chain.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub x5c: bool,
    /// The thumbprints in each token's header. The JWKS then has both.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 2))]
    pub header: Vec<Thumbprint>,
}

/// A header member that names a certificate by its digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum Thumbprint {
    #[serde(rename = "x5t")]
    Sha1,
    #[serde(rename = "x5t#S256")]
    Sha256,
}

/// A version's certificate.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct CertificateStatus {
    /// SelfSigned, External or Imported.
    pub origin: String,
    /// When it expires, or the first of its issuers does.
    pub not_after: String,
    /// Its SHA-1 in base64url.
    pub x5t: String,
    /// Its SHA-256 in base64url.
    #[serde(rename = "x5tS256")]
    pub x5t_s256: String,
    /// The certificate and then its issuers, as PEM.
    pub pem: String,
}

impl CertificateStatus {
    /// What is shown of a record.
    pub fn of(Certificate { origin, chain, .. }: &Certificate) -> Self {
        Self {
            origin: format!("{origin:?}"),
            not_after: format!("{:.0}", chain.not_after()),
            x5t: chain.x5t(),
            x5t_s256: chain.x5t_s256(),
            pem: chain.pem_blocks().collect(),
        }
    }
}

/// What a KeyObject's annotations ask about certificates.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CertificateRequests {
    /// From `keywright.dev/request-certificate`.
    pub request: Option<String>,
    /// From `keywright.dev/add-certificate`.
    pub add: Option<Result<String, Problem>>,
}

impl CertificateRequests {
    /// Room for the largest chain as PEM.
    const MAX_BYTES: usize = 32 * 1024;

    /// `None` for an object that asks nothing.
    pub fn read(meta: &ObjectMeta) -> Option<Box<Self>> {
        let request = rules::annotation(meta, names::REQUEST_CERTIFICATE);
        let add = rules::annotation(meta, names::ADD_CERTIFICATE).map(|pem| {
            let message = format!("it is over {} bytes; leave out the root", Self::MAX_BYTES);
            let fitting = (pem.len() <= Self::MAX_BYTES).then(|| pem.to_owned());
            fitting.ok_or(Problem::new(Reason::InvalidCertificate, message))
        });
        let request = request.map(|id| id.chars().take(100).collect());
        (request.is_some() || add.is_some()).then(|| Box::new(Self { request, add }))
    }
}
