//! The record of an account. It holds what is needed to check a password, and never the password.

use std::{collections::BTreeMap, hash::Hasher, num::NonZeroU32};

use aws_lc_rs::{
    digest::{SHA256, digest},
    hmac, pbkdf2,
};
use k8s_openapi::{ByteString, api::core::v1::Secret};
use keywright_crds::names;
use keywright_keys::{FormatError, ObjectRef, Record, Timestamp, is_name, quoted};
use keywright_providers::random_bytes;
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use crate::{Cached, own_metadata, record::payload};

/// What checks a password (RFC 5802). It is not enough to log in, or to make a token.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Account {
    /// New with each password.
    #[serde(with = "in_base64")]
    pub salt: [u8; 16],
    /// Of PBKDF2.
    pub iterations: NonZeroU32,
    /// SHA-256 of the client key.
    #[serde(with = "in_base64")]
    pub stored_key: [u8; 32],
    /// With it, the signer proves that it knows the account.
    #[serde(with = "in_base64")]
    pub server_key: [u8; 32],
    /// SHA-256 of the [pass](Account::pass) that every token carries.
    #[serde(with = "in_base64")]
    pub pass_digest: [u8; 32],
    /// When the password was set.
    pub changed_at: Timestamp,
}

impl Account {
    /// The value of `keywright.dev/kind` on its Secret.
    pub const KIND: &str = "account";
    /// The same for all, so that the count tells a stranger nothing.
    pub const ITERATIONS: NonZeroU32 = NonZeroU32::new(600_000).unwrap();

    /// The verifier of a password that has been through SASLprep.
    pub fn new(password: &str, now: Timestamp) -> Self {
        let mut salt = [0; 16];
        salt.copy_from_slice(&random_bytes(16));
        let master_key = Self::master_key(password, &salt, Self::ITERATIONS);
        let client_key = mac(&*master_key, b"Client Key");
        Self {
            salt,
            iterations: Self::ITERATIONS,
            stored_key: Self::digest(&*client_key),
            server_key: *mac(&*master_key, b"Server Key"),
            pass_digest: Self::digest(&*Self::pass(&*client_key)),
            changed_at: now,
        }
    }

    /// SCRAM's SaltedPassword. It never leaves the client.
    pub fn master_key(password: &str, salt: &[u8], iterations: NonZeroU32) -> Zeroizing<[u8; 32]> {
        let mut key = Zeroizing::new([0; 32]);
        pbkdf2::derive(
            pbkdf2::PBKDF2_HMAC_SHA256,
            iterations,
            salt,
            password.as_bytes(),
            &mut *key,
        );
        key
    }

    /// A value that only a login reveals, so that a copy of the Secret makes no token.
    pub fn pass(client_key: &[u8]) -> Zeroizing<[u8; 32]> {
        mac(client_key, b"Keywright Token")
    }

    /// SHA-256.
    pub fn digest(bytes: &[u8]) -> [u8; 32] {
        let mut out = [0; 32];
        out.copy_from_slice(digest(&SHA256, bytes).as_ref());
        out
    }

    /// Checks that an account can have this name.
    pub fn check_name(name: &str) -> Result<(), String> {
        match name.len() <= 63 && is_name(name) {
            true => Ok(()),
            false => Err(format!(
                "{} is not an account's name: use up to 63 lower-case letters and digits, with - \
                 or . between them",
                quoted(name)
            )),
        }
    }

    /// What RBAC calls the account with this name.
    pub fn user(name: &str) -> String {
        format!("{}{name}", names::ACCOUNT_USER_PREFIX)
    }

    /// The Secret of the account with this name, given the operator's namespace.
    pub fn place(namespace: &str, name: &str) -> ObjectRef {
        ObjectRef::new(namespace, format!("{PREFIX}{name}"))
    }

    /// Its stored form.
    pub fn secret(&self, place: &ObjectRef) -> Secret {
        let file = ByteString(std::mem::take(&mut *self.encode()));
        Secret {
            metadata: own_metadata(place, Self::KIND, None),
            data: Some(BTreeMap::from([(format!("{}.json", Self::KIND), file)])),
            type_: Some(format!("{}/{}", names::GROUP, Self::KIND)),
            ..Secret::default()
        }
    }
}

impl Record for Account {
    const FORMAT: u32 = 1;
}

impl Drop for Account {
    fn drop(&mut self) {
        self.stored_key.zeroize();
        self.server_key.zeroize();
    }
}

/// An account as the cluster has it.
pub struct StoredAccount {
    /// The account's name. A Secret without an account's name and type gives none.
    pub name: Option<String>,
    /// The Secret's, which a deletion or another cluster changes.
    pub uid: String,
    /// For a compare-and-swap.
    pub resource_version: Option<String>,
    /// The verifier.
    pub record: Result<Account, FormatError>,
}

impl Cached for StoredAccount {
    type Raw = Secret;

    fn hash_body(raw: &Secret, hasher: &mut impl Hasher) {
        crate::hash_secret(raw, hasher);
    }

    fn read(secret: Secret, _: Option<&Self>) -> Self {
        let meta = secret.metadata;
        let is_one = secret.type_ == Some(format!("{}/{}", names::GROUP, Account::KIND));
        let name = meta.name.filter(|_| is_one);
        Self {
            name: name.and_then(|name| name.strip_prefix(PREFIX).map(str::to_owned)),
            uid: meta.uid.unwrap_or_default(),
            resource_version: meta.resource_version,
            record: Account::decode(&payload(secret.data, Account::KIND)),
        }
    }
}

/// HMAC-SHA-256.
pub fn mac(key: &[u8], message: &[u8]) -> Zeroizing<[u8; 32]> {
    let mut tag = Zeroizing::new([0; 32]);
    tag.copy_from_slice(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), message).as_ref());
    tag
}

mod in_base64 {
    use base64::{Engine, engine::general_purpose::STANDARD};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};
    use zeroize::Zeroizing;

    pub fn serialize<S: Serializer>(bytes: &[u8], to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&Zeroizing::new(STANDARD.encode(bytes)))
    }

    pub fn deserialize<'de, D: Deserializer<'de>, const N: usize>(
        from: D,
    ) -> Result<[u8; N], D::Error> {
        let bytes = STANDARD.decode(Zeroizing::<String>::deserialize(from)?).map(Zeroizing::new);
        let fitting = bytes.ok().and_then(|bytes| bytes[..].try_into().ok());
        fitting.ok_or_else(|| Error::custom("not base64 of the right length"))
    }
}

const PREFIX: &str = "account-";

#[cfg(test)]
mod tests {
    use super::*;

    const FIXTURE: &str = include_str!("../tests/fixtures/account-1.json");

    #[test]
    fn the_first_format_opens_with_its_password_and_is_written_the_same() {
        let account = Account::decode(FIXTURE.as_bytes()).unwrap();
        let master_key = Account::master_key("pencil", &account.salt, account.iterations);
        let client_key = mac(&*master_key, b"Client Key");
        assert_eq!(account.stored_key, Account::digest(&*client_key));
        assert_eq!(account.pass_digest, Account::digest(&*Account::pass(&*client_key)));
        assert_eq!(*account.encode(), FIXTURE.trim().as_bytes());
    }

    #[test]
    fn a_newer_or_damaged_account_is_refused() {
        let fault = |from, to| Account::decode(FIXTURE.replace(from, to).as_bytes()).err();
        assert_eq!(
            fault(r#""format":1"#, r#""format":2"#),
            Some(FormatError::Newer { found: 2, known: 1 })
        );
        assert!(fault("4096", "0").is_some());
        assert!(fault(r#""storedKey":""#, r#""storedKey":"AAAA"#).is_some());
    }
}
