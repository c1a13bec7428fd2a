//! Picks the one key of a file that may also hold its public key and certificates.

use keywright_keys::Problem;
use x509_cert::Certificate;

use crate::{
    asn1,
    contents::{Document, Format},
    cosign, invalid,
    key::{Key, Kind},
    mismatch, openssh, password, pkcs12, rsa_key,
};

/// The key, and the DER of each certificate beside it.
pub(crate) fn open(
    documents: &[Document],
    password: Option<&[u8]>,
) -> Result<(Key, Vec<Vec<u8>>), Problem> {
    let (stores, mut plain): (Vec<_>, Vec<_>) =
        documents.iter().cloned().partition(|it| it.format == Format::Pkcs12);
    match &stores[..] {
        [] => {}
        [store] => plain.extend(pkcs12::documents(&store.bytes, password)?),
        _ => return Err(invalid("the file holds several PKCS#12 stores; keep only one")),
    }
    let certificates = plain.iter().filter(|it| it.format == Format::Certificate);
    Ok((key(&plain, password)?, certificates.map(|it| it.bytes.to_vec()).collect()))
}

fn key(documents: &[Document], password: Option<&[u8]>) -> Result<Key, Problem> {
    let mut private = Vec::new();
    let mut public = Vec::new();
    let mut chain = Vec::new();
    let mut parameters = None;
    for document in documents {
        let bytes = document.bytes.as_slice();
        match document.format {
            Format::Spki => public.push(asn1::spki(bytes)?),
            Format::Pkcs1Public => public.push(Key::from_public(Kind::Rsa, bytes)?),
            Format::OpenSshPublic => public.push(openssh::public(bytes)?),
            Format::Certificate => chain.push(asn1::certificate(bytes)?),
            Format::EcParameters => parameters = Some(bytes),
            _ => private.push(document),
        }
    }
    private.dedup();

    // Counted before any is opened, so that a file pays for one key derivation at most.
    let key = match private[..] {
        [] if public.is_empty() => return leaf(&chain),
        [] => public.remove(0),
        [Document { format, bytes }] => match format {
            Format::EncryptedPkcs8 => asn1::pkcs8(password::pkcs8(bytes, password)?.as_bytes())?,
            Format::Cosign => asn1::pkcs8(&cosign::pkcs8(bytes, password)?)?,
            Format::Pkcs1 => rsa_key::from_pkcs1(bytes)?,
            Format::Sec1 => asn1::sec1(bytes, parameters)?,
            Format::OpenSsh => openssh::private(bytes, password)?,
            _ => asn1::pkcs8(bytes)?,
        },
        _ => {
            let count = private.len();
            return Err(invalid(format!("the file holds {count} private keys; keep only one")));
        }
    };
    if public.iter().any(|other| other.public != key.public) {
        return Err(mismatch("the file also holds the public key of another key; keep only one"));
    }
    let is_its_own =
        |certificate| asn1::subject_key(certificate).is_ok_and(|other| other.public == key.public);
    if !chain.is_empty() && !chain.iter().any(is_its_own) {
        return Err(mismatch(
            "the certificate is not this key's; give the key that it was issued for, \
             or the key alone",
        ));
    }
    Ok(key)
}

/// The key of the certificate that issued none of the others.
fn leaf(chain: &[Certificate]) -> Result<Key, Problem> {
    let is_issuer = |candidate: &Certificate| {
        let subject = candidate.tbs_certificate().subject();
        let mut all = chain.iter().map(Certificate::tbs_certificate);
        all.any(|other| other.issuer() == subject && other.subject() != subject)
    };
    let mut leaves = chain.iter().filter(|candidate| !is_issuer(candidate)).map(asn1::subject_key);
    let key = leaves.next().ok_or_else(|| {
        invalid(
            "the PEM holds no key and no certificate, only such blocks as parameters or a \
             certificate request; give the file with the PRIVATE KEY or PUBLIC KEY block",
        )
    })??;
    if leaves.any(|other| !other.is_ok_and(|other| other.public == key.public)) {
        return Err(invalid("the file holds certificates of several keys; keep only one chain"));
    }
    Ok(key)
}
