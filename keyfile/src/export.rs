//! The files of an exported Secret.

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use der::Decode;
use keywright_crds::ExportEncoding;
use keywright_keys::{
    Problem, Reason, certificate::Certificate, jwks, ledger::Version, lifecycle::Offer,
};
use pkcs8::PrivateKeyInfoRef;
use rsa::pkcs1::RsaPrivateKeyRef;
use zeroize::Zeroizing;

use crate::secret_list;

/// `<name>.key` and `<name>.kid` for each active version, and `keys.json` with the rest too.
/// An encoding other than raw adds `<name>.keys` for each symmetric key.
pub fn export(
    offer: &Offer<'_>,
    encoding: ExportEncoding,
) -> Result<BTreeMap<String, Zeroizing<Vec<u8>>>, Problem> {
    let mut files = BTreeMap::new();
    for (version, kid) in &offer.active {
        let handle = version.material.handle().ok_or_else(|| unusable(version))?;
        let key = match version.algorithm().is_symmetric() {
            true => secret_list::spell(version, handle, encoding),
            false => crate::pem(handle).as_bytes().to_vec(),
        };
        files.insert(format!("{}.key", version.key.name), Zeroizing::new(key));
        files.insert(format!("{}.kid", version.key.name), Zeroizing::new(kid.clone().into_bytes()));
    }
    files.extend(secret_list::lists(offer, encoding));
    let keys = offer
        .listed
        .iter()
        .map(|(version, kid)| jwk(version, kid).ok_or_else(|| unusable(version)));
    let keys = Zeroizing::new(keys.collect::<Result<Vec<String>, Problem>>()?);
    let set = [r#"{"keys":["#, &Zeroizing::new(keys.join(",")), "]}"].concat();
    files.insert("keys.json".into(), Zeroizing::new(set.into_bytes()));
    Ok(files)
}

/// Adds `<name>.crt` and `<name>.pub` for each active version that has a certificate.
pub fn add_certificates(
    files: &mut BTreeMap<String, Zeroizing<Vec<u8>>>,
    offer: &Offer<'_>,
    certificates: &BTreeMap<String, Certificate>,
) {
    for (version, _) in &offer.active {
        if let Some((has, key)) = certificates.get(&version.key.id).zip(version.public_key.as_ref())
        {
            for (ending, pem) in [("crt", has.chain.pem_blocks().collect()), ("pub", key.pem())] {
                files.insert(format!("{}.{ending}", version.key.name), pem.into_bytes().into());
            }
        }
    }
}

/// With private members only where verifying or decrypting needs them.
fn jwk(version: &Version, kid: &str) -> Option<String> {
    let algorithm = version.algorithm();
    let mut members = version.public_key.as_ref().map(|key| key.jwk()).unwrap_or_default();
    members.insert("kid", kid.into());
    if algorithm != keywright_keys::Algorithm::Oct {
        members
            .extend([("alg", algorithm.name().into()), ("use", algorithm.usage().name().into())]);
    }
    if algorithm.is_symmetric() {
        members.extend([
            ("kty", "oct".into()),
            ("k", URL_SAFE_NO_PAD.encode(version.material.handle()?.expose())),
        ]);
    } else if algorithm.guards_data() {
        let info = PrivateKeyInfoRef::from_der(version.material.handle()?.expose()).ok()?;
        let key = RsaPrivateKeyRef::from_der(info.private_key.as_bytes()).ok()?;
        let private = [
            ("d", key.private_exponent),
            ("p", key.prime1),
            ("q", key.prime2),
            ("dp", key.exponent1),
            ("dq", key.exponent2),
            ("qi", key.coefficient),
        ];
        members.extend(
            private.map(|(name, number)| (name, URL_SAFE_NO_PAD.encode(number.as_bytes()))),
        );
    }
    let text = jwks::canonical(&members);
    members.into_values().for_each(|member| drop(Zeroizing::new(member)));
    Some(text)
}

fn unusable(version: &Version) -> Problem {
    Problem::new(
        Reason::LedgerUnreadable,
        format!("the private part of {} is unusable; revoke this version", version.key),
    )
}
