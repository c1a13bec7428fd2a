//! Finds out what a file holds, without opening any key.

use keywright_keys::Problem;
use zeroize::Zeroizing;

use crate::{
    MAX_BYTES, asn1, damaged, invalid,
    jwk_set::JwkSet,
    openssh,
    text::{self, Bytes},
};

/// What a file is. It may be that and still be unreadable: then it is no raw secret either.
pub(crate) enum Contents {
    Jwks(Result<JwkSet, Problem>),
    Documents(Result<Vec<Document>, Problem>),
    /// Nothing says what these bytes are.
    Unmarked,
}

impl Contents {
    pub(crate) fn of(bytes: &[u8]) -> Result<Self, Problem> {
        if bytes.is_empty() {
            return Err(invalid("the key is empty; check the file or the Secret's entry"));
        }
        if bytes.len() > MAX_BYTES {
            return Err(invalid(format!(
                "the file has {} bytes, and the limit is {MAX_BYTES}; give only the key",
                bytes.len()
            )));
        }
        Ok(Self::under(bytes, MAX_LAYERS))
    }

    /// Looks under at most so many layers of base64.
    pub(crate) fn under(bytes: &[u8], layers: usize) -> Self {
        if let Some(documents) = binary(bytes) {
            return Self::Documents(documents);
        }
        let text = text::decode(bytes);
        if let Some(set) = JwkSet::find(&text) {
            return Self::Jwks(set);
        }
        // A string inside a string is escaped twice.
        let text = text::unescape(&text::unescape(&text));
        if let Some(key) = JwkSet::from_xml(&text) {
            return Self::Jwks(Ok(key));
        }
        if let Some(documents) = armoured(&text) {
            return Self::Documents(documents);
        }
        match text::base64(&text) {
            Some(inner) if layers > 0 => Self::under(&inner, layers - 1),
            _ => Self::Unmarked,
        }
    }
}

/// One binary structure of a file.
#[derive(Clone, PartialEq)]
pub(crate) struct Document {
    pub(crate) format: Format,
    pub(crate) bytes: Bytes,
}

impl Document {
    pub(crate) fn new(format: Format, bytes: &[u8]) -> Self {
        Self { format, bytes: Zeroizing::new(bytes.to_vec()) }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Format {
    Pkcs8,
    EncryptedPkcs8,
    Pkcs1,
    Sec1,
    OpenSsh,
    Spki,
    Pkcs1Public,
    OpenSshPublic,
    Certificate,
    EcParameters,
    Pkcs12,
    Cosign,
}

impl Format {
    pub(crate) fn is_private(self) -> bool {
        use Format::{Certificate, EcParameters, OpenSshPublic, Pkcs1Public, Spki};
        !matches!(self, Spki | Pkcs1Public | OpenSshPublic | Certificate | EcParameters)
    }
}

fn binary(bytes: &[u8]) -> Option<Result<Vec<Document>, Problem>> {
    match bytes {
        [0xfe, 0xed, 0xfe, 0xed, 0, 0, 0, ..] | [0xce, 0xce, 0xce, 0xce, 0, 0, 0, ..] => {
            Some(Err(invalid(
                "this is a Java keystore (JKS); convert it with `keytool -importkeystore \
                 -srckeystore FILE -destkeystore key.p12 -deststoretype PKCS12`",
            )))
        }
        _ if bytes.starts_with(b"openssh-key-v1\0") => {
            Some(Ok(vec![Document::new(Format::OpenSsh, bytes)]))
        }
        _ => asn1::documents(bytes),
    }
}

fn armoured(text: &str) -> Option<Result<Vec<Document>, Problem>> {
    if let Some((_, advice)) = FOREIGN.iter().find(|(mark, _)| text.contains(mark)) {
        return Some(Err(invalid(*advice)));
    }
    if text.contains("-----BEGIN") {
        return Some(pem_blocks(text));
    }
    if ["PRIVATE KEY", "PUBLIC KEY", "END CERTIFICATE"].iter().any(|label| text.contains(label)) {
        return Some(Err(invalid(
            "the PEM's first line is missing or changed; it starts with five hyphens and BEGIN",
        )));
    }
    let lines = openssh::public_lines(text);
    (!lines.is_empty()).then_some(Ok(lines))
}

/// The label only says which blocks to pass over: people mislabel keys, so the bytes decide.
fn pem_blocks(text: &str) -> Result<Vec<Document>, Problem> {
    let mut documents = Vec::new();
    for (index, block) in text.split("-----BEGIN").skip(1).enumerate() {
        let broken = || damaged(&format!("PEM block number {}", index + 1));
        let (label, rest) = block.split_once("-----").ok_or_else(broken)?;
        let (body, _) = rest.split_once("-----END").ok_or_else(broken)?;
        let body = || text::base64(body).ok_or_else(broken);
        match label.split_whitespace().collect::<Vec<_>>()[..] {
            ["EC", "PARAMETERS"] => documents.push(Document::new(Format::EcParameters, &body()?)),
            ["ENCRYPTED", "SIGSTORE" | "COSIGN", "PRIVATE", "KEY"] => {
                documents.push(Document::new(Format::Cosign, &body()?));
            }
            [.., "KEY" | "CERTIFICATE" | "PKCS7" | "PKCS12"] => {
                documents.extend(binary(&body()?).ok_or_else(broken)??);
            }
            _ => {}
        }
    }
    Ok(documents)
}

/// How many times a whole file may have been put through base64.
pub(crate) const MAX_LAYERS: usize = 3;

const FOREIGN: [(&str, &str); 5] = [
    (
        "4,ENCRYPTED",
        "this PEM has OpenSSL's legacy encryption (Proc-Type: 4,ENCRYPTED); \
         convert it with `openssl pkcs8 -topk8 -in FILE -out key.pem`",
    ),
    (
        "PuTTY-User-Key-File-",
        "this is a PuTTY key; convert it with `puttygen FILE -O private-openssh-new -o key.pem`",
    ),
    (
        "-----BEGIN PGP",
        "this is a PGP block; convert its public key with `gpg --export-ssh-key ID`, \
         or an RSA private key with `gpg --export-secret-keys ID | openpgp2ssh ID`",
    ),
    ("---- BEGIN SSH2", "this is an SSH2 (RFC 4716) key; convert it with `ssh-keygen -i -f FILE`"),
    ("AGE-SECRET-KEY-1", "this is an age (X25519) key, which no algorithm here takes"),
];
