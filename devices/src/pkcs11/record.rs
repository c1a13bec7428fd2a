//! What a handle holds. A key of Keywright's is found by its blueprint, so it needs no name here.

use keywright_keys::{FormatError, Reason, ledger::Handle, read_versioned};
use keywright_providers::Error;
use serde::{Deserialize, Serialize};

use super::{
    objects::{Name, own_id},
    trouble::stall,
};
use crate::Held;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Record {
    format: u32,
    /// Tells the key from one that has taken its name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<String>,
    /// The device that generated it. An imported or adopted key may be on several.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub home: Option<String>,
    /// The label of an adopted key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub adopted: Option<String>,
    /// What a SmartCard-HSM has for the key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub card: Option<CardFiles>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct CardFiles {
    /// The key under the DKEK, if the card has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wrapped: Option<Handle>,
    /// Its PKCS#15 description.
    pub description: Handle,
    /// The request that the card signed when it made the key.
    pub request: Handle,
}

impl Record {
    const FORMAT: u32 = 1;

    pub fn new(fingerprint: Option<String>) -> Self {
        Self { format: Self::FORMAT, fingerprint, home: None, adopted: None, card: None }
    }

    pub fn read(handle: &Handle) -> Result<Self, Error> {
        read_versioned(handle.expose(), Self::FORMAT).map_err(|error| {
            let message = match error {
                FormatError::Newer { .. } => "is from a newer Keywright; upgrade the agent",
                FormatError::Damaged { .. } => "is damaged; restore its ledger from a backup",
            };
            stall(Reason::LedgerUnreadable, format!("the key's handle {message}"))
        })
    }

    pub fn handle(&self) -> Handle {
        Handle::new(serde_json::to_vec(self).unwrap_or_default())
    }

    pub fn name(&self, held: Held<'_>) -> Name {
        self.adopted.clone().map_or_else(|| Name::Own(own_id(held.key)), Name::Label)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_format_stays_readable_and_a_newer_one_is_refused() {
        let text = include_str!("../../tests/fixtures/pkcs11-handle-1.json").trim_end();
        let record = Record::read(&Handle::new(text.into())).unwrap();
        assert_eq!(record.handle().expose(), text.as_bytes());
        assert_eq!(record.card.unwrap().wrapped.unwrap().expose(), b"wrapped");
        let newer = text.replace(r#""format":1"#, r#""format":2"#);
        assert!(
            Record::read(&Handle::new(newer.into())).unwrap_err().to_string().contains("newer")
        );
    }
}
