//! The routes under `keys`: the list of keys, and one key's versions.

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_keys::{Algorithm, Family, KeySpec, Usage};
use serde_json::{Value, json};

use super::{fields::Fields, path::Name, reply::Answer};
use crate::{
    Reason, Refusal,
    service::{ListKeys, ListVersions, Listing, Session, Shown, Standing},
};

pub(super) async fn list(session: &mut Session<'_>) -> Result<Answer, Refusal> {
    let mut names = Vec::new();
    for (object, keys) in session.perform(ListKeys).await? {
        match keys.len() {
            0 | 1 => names.push(object),
            _ => names.extend(keys.iter().map(|key| format!("{object}_{key}"))),
        }
    }
    if names.is_empty() {
        return Err(Refusal::not_found("the namespace has no KeyObject"));
    }
    names.sort();
    held(session, &json!({"keys": names}))
}

pub(super) async fn read(session: &mut Session<'_>, name: Name<'_>) -> Result<Answer, Refusal> {
    let listing = listing(session, name).await?;
    held(session, &describe(name, &listing))
}

/// Like Vault, it succeeds for a key that exists, whatever type is asked for. cosign always asks for
/// P-256 before it reads a public key.
pub(super) async fn create(
    session: &mut Session<'_>,
    name: Name<'_>,
    mut fields: Fields<'_>,
) -> Result<Answer, Refusal> {
    let wanted = fields.word("type")?;
    fields.finish()?;
    let listing = listing(session, name).await.map_err(|refusal| match refusal.reason {
        Reason::KeyNotFound => Refusal::not_found(what_to_apply(name, wanted.as_deref())),
        _ => refusal,
    })?;
    held(session, &describe(name, &listing))
}

async fn listing(session: &mut Session<'_>, name: Name<'_>) -> Result<Listing, Refusal> {
    let listing = session.perform(ListVersions { key: name.key, outwaits_overlap: true }).await;
    listing.map_err(|refusal| match refusal.reason {
        Reason::NoFittingKey => Refusal::not_found(refusal.detail),
        _ => refusal,
    })
}

fn held(session: &mut Session<'_>, data: &Value) -> Result<Answer, Refusal> {
    let answer = Answer::data(data);
    session.hold(answer.text.len()).map(|()| answer)
}

fn describe(name: Name<'_>, listing: &Listing) -> Value {
    let (current, numbered) = (&listing.current, numbered(listing));
    let algorithm = current.spec.algorithm;
    let encrypts = algorithm.usage() == Usage::Enc && algorithm.family() != Family::Bytes;
    let keys: BTreeMap<_, _> = numbered.iter().map(|(number, it)| (number, version(it))).collect();
    let mut data = json!({
        "name": name.whole,
        "type": key_type(current.spec),
        "latest_version": current.number,
        "keys": keys,
        "min_available_version": 0,
        "min_decryption_version": numbered.keys().next(),
        "min_encryption_version": if current.standing == Standing::Active { current.number } else { 0 },
        "supports_signing": algorithm.usage() == Usage::Sig && !algorithm.is_symmetric(),
        "supports_encryption": encrypts,
        "supports_decryption": encrypts,
        "supports_derivation": false,
        "derived": false,
        "exportable": false,
        "allow_plaintext_backup": false,
        "deletion_allowed": false,
        "soft_deleted": false,
        "imported_key": false,
        "auto_rotate_period": 0,
    });
    if algorithm.family() == Family::Hmac {
        data["key_size"] = json!(current.spec.bytes);
    }
    data
}

/// Two versions can have one number, after a merge or when one key of a ring replaces another. Dex
/// publishes only what is listed, so the second is listed under a free number.
fn numbered(Listing { current, versions }: &Listing) -> BTreeMap<u64, &Shown> {
    let mut numbered = BTreeMap::from([(current.number, current)]);
    let mut free = versions.iter().map(|version| version.number).max().unwrap_or(0);
    let (own, others): (Vec<&Shown>, Vec<&Shown>) =
        versions.iter().filter(|it| it.id != current.id).partition(|it| it.key == current.key);
    for version in own.into_iter().chain(others) {
        if numbered.contains_key(&version.number) {
            free = free.saturating_add(1);
            numbered.insert(free, version);
        } else {
            numbered.insert(version.number, version);
        }
    }
    numbered
}

fn version(shown: &Shown) -> Value {
    let Some(key) = &shown.public_key else { return shown.created_at.as_second().into() };
    let (algorithm, spki) = (shown.spec.algorithm, key.spki());
    let public_key = match algorithm.family() {
        // Vault gives these as bare bytes.
        Family::Ed25519 | Family::MlDsa => {
            let jwk = key.jwk();
            let bare = ["x", "pub"].iter().find_map(|name| crate::jose::decode(jwk.get(name)?));
            STANDARD.encode(bare.as_deref().unwrap_or(spki))
        }
        _ => key.pem(),
    };
    let name = match algorithm {
        Algorithm::Es256 => "P-256".into(),
        Algorithm::Es384 => "P-384".into(),
        Algorithm::Es512 => "P-521".into(),
        _ => key_type(shown.spec),
    };
    json!({
        "name": name,
        "public_key": public_key,
        "creation_time": shown.created_at,
        "certificate_chain": "",
    })
}

/// Vault's name for a key, or our own in lower case where Vault has no such key.
fn key_type(spec: KeySpec) -> String {
    keywright_providers::transit_type(spec).unwrap_or_else(|| spec.algorithm.name().to_lowercase())
}

fn what_to_apply(name: Name<'_>, wanted: Option<&str>) -> String {
    let wanted = wanted.unwrap_or("aes256-gcm96");
    let sizes = [None, Some(3072), Some(4096)];
    let specs =
        Algorithm::ALL.iter().flat_map(|it| sizes.map(|bits| KeySpec::new(*it, bits, None)));
    let spec = specs.flatten().find(|spec| key_type(*spec) == wanted);
    let mut key = json!({"algorithm": spec.map_or("ALGORITHM", |spec| spec.algorithm.name())});
    if let Some(bits) = spec.and_then(|spec| spec.bits) {
        key["bits"] = bits.into();
    }
    if let Some(name) = name.key {
        key["name"] = name.into();
    }
    let manifest = json!({
        "apiVersion": "keywright.dev/v1",
        "kind": "KeyObject",
        "metadata": {"name": name.object},
        "spec": {"keys": [key]},
    });
    format!("Keywright's keys are made by manifests; apply this one with kubectl: {manifest}")
}
