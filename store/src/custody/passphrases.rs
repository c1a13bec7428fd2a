//! Reads passphrases from Secrets, and derives KEKs from them.

use std::sync::{Arc, Weak};

use keywright_keyfile::Password;
use keywright_keys::{
    ObjectRef, Problem, Reason,
    sealing::{Bytes, Derivation},
};
use keywright_providers::{Error, PassphraseKey, random_bytes};
use parking_lot::Mutex;
use zeroize::Zeroizing;

use crate::{Credentials, Custody, Host, host::System};

/// Remembers which public key each passphrase derives, since deriving is slow. It keeps nothing
/// secret, and forgets a passphrase when its Secret changes.
pub struct Passphrases {
    host: Arc<dyn Host>,
    known: Mutex<Vec<Derived>>,
}

impl Default for Passphrases {
    fn default() -> Self {
        Self::new(Arc::new(System))
    }
}

struct Derived {
    secret: Weak<Credentials>,
    entry: String,
    /// Its place among the entry's spellings.
    spelling: usize,
    salt: Bytes,
    iterations: u32,
    public_key: Vec<u8>,
    /// Whether that has been found to be a KEK's public key.
    has_matched: bool,
}

/// An entry of a Secret.
#[derive(Clone)]
pub struct Passphrase {
    secret: Arc<Credentials>,
    entry: String,
}

impl Passphrase {
    /// The fewest bytes of a new one.
    pub const MIN_BYTES: usize = 12;

    /// The entry that holds the passphrase which the one in `entry` is replacing.
    pub fn previous_entry(entry: &str) -> String {
        format!("{entry}.previous")
    }

    /// Whether it is too short to begin using.
    pub fn is_short(&self) -> bool {
        self.bytes().len() < Self::MIN_BYTES
    }

    /// The passphrase in a file, whichever editor or shell has saved it.
    pub fn read(file: &[u8]) -> Zeroizing<Vec<u8>> {
        Password::new(file).trimmed().to_vec().into()
    }

    fn bytes(&self) -> Zeroizing<Vec<u8>> {
        Self::read(self.file())
    }

    /// What a KEK may have been derived from. The likeliest comes first.
    fn spellings(&self) -> Vec<Zeroizing<Vec<u8>>> {
        let mut all = Password::new(self.file()).spellings();
        // As release 0.1.0 read it.
        let first = Zeroizing::new(match self.file() {
            file @ ([0xef, 0xbb, 0xbf, ..] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) => {
                keywright_keyfile::decode_text(file).trim_ascii().into()
            }
            file => file.trim_ascii().to_vec(),
        });
        all.extend((!all.contains(&first)).then_some(first));
        all
    }

    fn file(&self) -> &[u8] {
        self.secret.entry(&self.entry).unwrap_or_default()
    }
}

impl Custody<'_> {
    /// The passphrase in an entry of a Secret of the operator's namespace.
    pub fn passphrase(self, secret: &str, entry: &str) -> Option<Passphrase> {
        let secret =
            self.world.backends.secrets.get(&ObjectRef::new(&self.world.namespace, secret))?;
        secret.entry(entry)?;
        Some(Passphrase { secret, entry: entry.to_owned() })
    }
}

impl Passphrases {
    pub(crate) fn new(host: Arc<dyn Host>) -> Self {
        Self { host, known: Mutex::default() }
    }

    /// Derives a new KEK, with a new salt. It keeps the spelling that an earlier KEK was found to
    /// have, which may be the only one that release 0.1.0 tries.
    pub async fn begin(&self, from: &Passphrase, iterations: u32) -> Result<Derivation, Problem> {
        let salt = Bytes(random_bytes(PassphraseKey::SALT_BYTES).to_vec());
        let is_proven = |derived: &&Derived| derived.has_matched && derived.is_of(from);
        let proven = self.known.lock().iter().rfind(is_proven).map(|derived| derived.spelling);
        let spelling = from.spellings().into_iter().enumerate().nth(proven.unwrap_or(0));
        let spelling = spelling.unwrap_or_else(|| (0, from.bytes()));
        let derived = self.derive(from, spelling, &salt, iterations).await;
        let (_, public_key) =
            derived.map_err(|error| Problem::new(Reason::InvalidKek, error.to_string()))?;
        let (secret, entry) = (from.secret.name.clone(), from.entry.clone());
        Ok(Derivation { secret, entry, salt, iterations, public_key: Bytes(public_key) })
    }

    /// Whether a KEK was derived from this passphrase.
    pub async fn gives(&self, passphrase: &Passphrase, kek: &Derivation) -> bool {
        let mut places = 0..passphrase.spellings().len();
        places.any(|at| self.recall(passphrase, at, kek) == Some(true))
            || self.key(passphrase, kek).await.is_some()
    }

    /// A KEK's private half, if this is its passphrase.
    pub(super) async fn key(&self, from: &Passphrase, kek: &Derivation) -> Option<PassphraseKey> {
        for spelling in from.spellings().into_iter().enumerate() {
            if self.recall(from, spelling.0, kek) != Some(false)
                && let Ok((key, public_key)) =
                    self.derive(from, spelling, &kek.salt, kek.iterations).await
                && public_key == kek.public_key.0
            {
                let mut known = self.known.lock();
                let matching = known.iter_mut().filter(|it| it.public_key == public_key);
                matching.for_each(|derived| derived.has_matched = true);
                return Some(key);
            }
        }
        None
    }

    fn recall(&self, passphrase: &Passphrase, spelling: usize, kek: &Derivation) -> Option<bool> {
        let known = self.known.lock();
        let derived = known.iter().find(|derived| {
            derived.is_of(passphrase)
                && derived.spelling == spelling
                && (&derived.salt, derived.iterations) == (&kek.salt, kek.iterations)
        });
        derived.map(|derived| derived.public_key == kek.public_key.0)
    }

    async fn derive(
        &self,
        from: &Passphrase,
        (spelling, bytes): (usize, Zeroizing<Vec<u8>>),
        salt: &Bytes,
        iterations: u32,
    ) -> Result<(PassphraseKey, Vec<u8>), Error> {
        let own_salt = salt.clone();
        let derive = move || PassphraseKey::derive(&bytes, &own_salt.0, iterations);
        let key = self.host.run_blocking(derive).await;
        let key = key.ok_or_else(|| Error::Retry("the derivation has panicked".into()))??;
        let public_key = key.public_key()?;
        let mut known = self.known.lock();
        known.retain(|derived| derived.secret.strong_count() > 0);
        if known.len() == REMEMBERED {
            known.remove(0);
        }
        known.push(Derived {
            secret: Arc::downgrade(&from.secret),
            entry: from.entry.clone(),
            spelling,
            salt: salt.clone(),
            iterations,
            public_key: public_key.clone(),
            has_matched: false,
        });
        Ok((key, public_key))
    }
}

// It was so in release 0.1.0. The host, which takes that away, only runs the derivations.
impl std::panic::UnwindSafe for Passphrases {}

impl Derived {
    fn is_of(&self, passphrase: &Passphrase) -> bool {
        self.secret.as_ptr() == Arc::as_ptr(&passphrase.secret) && self.entry == passphrase.entry
    }
}

const REMEMBERED: usize = 1024;

#[cfg(test)]
mod tests {
    #[test]
    fn a_passphrase_is_the_same_however_it_was_saved() {
        for file in [&b"a b\r\n"[..], b"\xef\xbb\xbfa b\n", b"\xff\xfea\0 \0b\0\r\0\n\0"] {
            assert_eq!(*super::Passphrase::read(file), b"a b");
        }
    }
}
