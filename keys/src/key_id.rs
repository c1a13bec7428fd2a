//! Key IDs, such as `software:api`, and the list of backends that can stand before the colon.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Problem, Reason, quoted, shortened};

/// `backend:keyname`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyId {
    backend: Backend,
    name: String,
}

impl KeyId {
    /// The most characters in the whole.
    pub const MAX_LENGTH: usize = 512;
    /// The most characters in the keyname.
    pub const MAX_NAME_LENGTH: usize = 255;

    /// The Key ID of an object that states none.
    pub fn for_object(backend: Backend, object_name: &str) -> Result<Self, Problem> {
        format!("{backend}:{}", object_name.replace('.', "_")).parse()
    }

    /// The part before the colon.
    pub fn backend(&self) -> Backend {
        self.backend
    }

    /// The part after the colon.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The Key ID of one version of the ring's key `key`.
    pub fn of_version(&self, key: &str, number: u64) -> String {
        let suffix = format!("-{key}-v{number}");
        let room = Self::MAX_NAME_LENGTH.saturating_sub(suffix.len());
        format!("{}:{}{suffix}", self.backend, shortened(&self.name, room))
    }
}

impl FromStr for KeyId {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        let length = text.chars().count();
        if length > Self::MAX_LENGTH {
            let message =
                format!("the Key ID has {length} characters; shorten it to {}", Self::MAX_LENGTH);
            return Err(Problem::new(Reason::KeyIDTooLong, message));
        }
        let parts = text.split_once(':').filter(|(backend, name)| {
            !backend.is_empty()
                && !name.is_empty()
                && !name.contains(':')
                && !text.contains(char::is_whitespace)
        });
        let Some((backend, name)) = parts else {
            let message = format!(
                "{} must be backend:keyname with one colon and no white space, such as \
                 software:api",
                quoted(text)
            );
            return Err(Problem::new(Reason::InvalidKeyIDFormat, message));
        };
        let backend = backend.parse()?;
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || c == '_' || c == '-';
        if name.len() > Self::MAX_NAME_LENGTH || !name.chars().all(is_allowed) {
            let message = format!(
                "the keyname {} must be at most {} letters, digits, _ and -",
                quoted(name),
                Self::MAX_NAME_LENGTH
            );
            return Err(Problem::new(Reason::InvalidKeyName, message));
        }
        Ok(Self { backend, name: name.to_owned() })
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.backend, self.name)
    }
}

/// A kind of place where keys live.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Backend {
    /// Any key, in the ledger.
    Software,
    /// Asymmetric keys, in the ledger.
    Pkcs8,
    /// Symmetric keys, in the ledger.
    Aes,
    /// Vault or OpenBao transit.
    Vault,
    /// AWS KMS.
    AwsKms,
    /// Google Cloud KMS.
    GcpKms,
    /// Azure Key Vault.
    AzureKv,
    /// A PKCS#11 module.
    Pkcs11,
    /// A SmartCard-HSM.
    SmartCardHsm,
    /// A YubiKey's PIV applet.
    YubiKey,
    /// A TPM 2.0.
    Tpm2,
}

impl Backend {
    /// Every backend.
    pub const ALL: [Self; 11] = [
        Self::Software,
        Self::Pkcs8,
        Self::Aes,
        Self::Vault,
        Self::AwsKms,
        Self::GcpKms,
        Self::AzureKv,
        Self::Pkcs11,
        Self::SmartCardHsm,
        Self::YubiKey,
        Self::Tpm2,
    ];

    /// Whether the handle is the key itself, so that erasing it from the ledger destroys the key.
    pub fn keeps_keys_in_ledger(self) -> bool {
        matches!(self, Self::Software | Self::Pkcs8 | Self::Aes)
    }

    /// Whether its keys are on devices, which a node's agent offers.
    pub fn is_device(self) -> bool {
        matches!(self, Self::Pkcs11 | Self::SmartCardHsm | Self::YubiKey | Self::Tpm2)
    }

    /// The names of all backends, joined by `separator`.
    pub fn names(separator: &str) -> String {
        Self::ALL.map(|backend| backend.to_string()).join(separator)
    }
}

impl FromStr for Backend {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self, Problem> {
        Self::ALL.into_iter().find(|known| known.to_string().eq_ignore_ascii_case(text)).ok_or_else(
            || {
                let message =
                    format!("{} is not a backend; use one of {}", quoted(text), Self::names(", "));
                Problem::new(Reason::InvalidBackendType, message)
            },
        )
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_ascii_lowercase())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_backend_is_normalised() {
        assert_eq!("AwsKMS:My_key-1".parse::<KeyId>().unwrap().to_string(), "awskms:My_key-1");
        assert_eq!(KeyId::for_object(Backend::Aes, "a.b").unwrap().to_string(), "aes:a_b");
    }

    #[test]
    fn the_first_broken_rule_is_the_reason() {
        for (text, reason) in [
            (" ".repeat(513), Reason::KeyIDTooLong),
            ("api".into(), Reason::InvalidKeyIDFormat),
            ("nope:a:b".into(), Reason::InvalidKeyIDFormat),
            (":api".into(), Reason::InvalidKeyIDFormat),
            ("software:".into(), Reason::InvalidKeyIDFormat),
            ("software:a\u{a0}b".into(), Reason::InvalidKeyIDFormat),
            ("software:api\n".into(), Reason::InvalidKeyIDFormat),
            ("nope:../x".into(), Reason::InvalidBackendType),
            ("software:../x".into(), Reason::InvalidKeyName),
            ("software:clé".into(), Reason::InvalidKeyName),
            (format!("software:{}", "a".repeat(256)), Reason::InvalidKeyName),
        ] {
            assert_eq!(text.parse::<KeyId>().unwrap_err().reason, reason, "{text}");
        }
    }

    #[test]
    fn versions_of_the_longest_names_have_valid_and_distinct_ids() {
        let id = |last| {
            format!("aes:{}{last}", "a".repeat(254)).parse::<KeyId>().unwrap().of_version("oct", 12)
        };
        assert!(id('x').parse::<KeyId>().is_ok());
        assert_ne!(id('x'), id('y'));
    }
}
