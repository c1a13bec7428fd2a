//! The token that a login gives: `kwa1.<account>.<encrypted part>`.
//!
//! The encrypted part holds the expiry, and a value that only a login with the password yields.
//! Its AES-256-GCM key is derived from the stored verifier and the UID of the account's Secret.
//! So a new password, or deleting the account, ends all its tokens.

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey},
    constant_time::verify_slices_are_equal,
};
use keywright_keys::Timestamp;
use keywright_store::{Account, StoredAccount, mac};
use zeroize::Zeroizing;

use crate::jose;

/// A token that is well formed and not yet checked.
pub(super) struct Token<'a> {
    pub account: &'a str,
    sealed: &'a str,
}

impl<'a> Token<'a> {
    pub(super) fn issue(
        stored: &StoredAccount,
        client_key: &[u8],
        expires_at: Timestamp,
    ) -> Option<String> {
        let (name, account) = (stored.name.as_ref()?, stored.record.as_ref().ok()?);
        let mut contents = Vec::with_capacity(64);
        contents.extend(expires_at.as_second().to_be_bytes());
        contents.extend(Account::pass(client_key).iter());
        let key = key(account, &stored.uid)?;
        let nonce = key.seal_in_place_append_tag(Aad::from(name), &mut contents).ok()?;
        let sealed = jose::encode(&[&nonce.as_ref()[..], &contents].concat());
        Some(format!("{PREFIX}{name}.{sealed}"))
    }

    pub(super) fn parse(text: &'a str) -> Option<Self> {
        let (account, sealed) = text.strip_prefix(PREFIX)?.rsplit_once('.')?;
        Some(Self { account, sealed })
    }

    /// When it expires, if a login with this account's present password made it.
    pub(super) fn open(&self, stored: &StoredAccount) -> Option<Timestamp> {
        let account = stored.record.as_ref().ok()?;
        let mut bytes = Zeroizing::new(jose::decode(self.sealed)?);
        let (nonce, contents) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
        let (key, nonce) = (key(account, &stored.uid)?, Nonce::assume_unique_for_key(*nonce));
        let contents = key.open_in_place(nonce, Aad::from(self.account), contents).ok()?;
        let (expiry, pass) = contents.split_first_chunk()?;
        verify_slices_are_equal(&Account::digest(pass), &account.pass_digest).ok()?;
        Timestamp::from_second(i64::from_be_bytes(*expiry)).ok()
    }
}

fn key(account: &Account, uid: &str) -> Option<RandomizedNonceKey> {
    let key = mac(&account.server_key, format!("tokens of {uid}").as_bytes());
    RandomizedNonceKey::new(&AES_256_GCM, &*key).ok()
}

/// The digit is the format.
const PREFIX: &str = "kwa1.";

#[cfg(test)]
mod tests {
    use super::{super::scram::decoy, *};

    fn stored(password_seed: &[u8], uid: &str) -> StoredAccount {
        let mut account = decoy("ci.eu", password_seed);
        account.pass_digest = Account::digest(&*Account::pass(b"client key"));
        let name = Some("ci.eu".into());
        StoredAccount { name, uid: uid.into(), resource_version: None, record: Ok(account) }
    }

    #[test]
    fn a_token_takes_the_password_and_opens_only_under_its_own_verifier() {
        let (own, expiry) = (stored(b"old", "uid"), Timestamp::from_second(77).unwrap());
        let open = |text: &str, stored| Token::parse(text)?.open(stored);
        let token = Token::issue(&own, b"client key", expiry).unwrap();
        assert_eq!(open(&token, &own), Some(expiry));

        let (changed, remade) = (stored(b"new", "uid"), stored(b"old", "another uid"));
        assert_eq!([open(&token, &changed), open(&token, &remade)], [None, None]);
        assert_eq!(open(&token.replacen("ci.eu", "ci.us", 1), &own), None);
        assert!((0..token.len()).all(|length| open(&token[..length], &own).is_none()));

        // All that a copy of the Secret offers.
        let copied = own.record.as_ref().unwrap();
        for guess in [copied.stored_key, copied.server_key, copied.pass_digest] {
            assert_eq!(open(&Token::issue(&own, &guess, expiry).unwrap(), &own), None);
        }
    }
}
