//! Slots, and which of them a KeyProvider gives.

use std::fmt;

use keywright_crds::KeyProviderSpec;
use keywright_keys::{Reason, quoted};
use serde::{Deserialize, Serialize};

use crate::{Fault, raw::stall};

/// One of the 24 places for a key.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(super) struct Slot {
    number: u8,
    certificate: u8,
}

impl Slot {
    /// The slots of `spec.yubikey.slots`, in their order.
    pub(super) fn given(spec: &KeyProviderSpec) -> Result<Vec<Self>, Fault> {
        let names = spec.yubikey.iter().flat_map(|settings| &settings.slots);
        let slots: Result<_, _> = names.cloned().map(Self::try_from).collect();
        slots.map_err(|why| stall(Reason::InvalidSpec, format!("spec.yubikey.slots: {why}")))
    }

    pub(super) fn expect_given(self, spec: &KeyProviderSpec) -> Result<(), Fault> {
        if Self::given(spec)?.contains(&self) {
            return Ok(());
        }
        let message =
            format!("slot {self} is not Keywright's to use; add it to spec.yubikey.slots");
        Err(stall(Reason::BackendRefused, message))
    }

    pub(super) fn number(self) -> u8 {
        self.number
    }

    /// The data object that holds its certificate.
    pub(super) fn object(self) -> [u8; 3] {
        [0x5f, 0xc1, self.certificate]
    }
}

impl TryFrom<String> for Slot {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let number = u8::from_str_radix(&name, 16).ok().filter(|_| name.len() == 2);
        let (number, certificate) = match number {
            Some(number @ 0x82..=0x95) => (number, number - 0x82 + 0x0d),
            Some(0x9a) => (0x9a, 0x05),
            Some(0x9c) => (0x9c, 0x0a),
            Some(0x9d) => (0x9d, 0x0b),
            Some(0x9e) => (0x9e, 0x01),
            _ => {
                return Err(format!(
                    "{} is no slot; use 82 to 95, 9a, 9c, 9d or 9e",
                    quoted(&name)
                ));
            }
        };
        Ok(Self { number, certificate })
    }
}

impl From<Slot> for String {
    fn from(slot: Slot) -> Self {
        slot.to_string()
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02x}", self.number)
    }
}
