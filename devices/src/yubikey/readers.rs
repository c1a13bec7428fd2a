//! The way to the cards.

use std::ffi::CString;

use pcsc::{Card, Context, Protocols, Scope, ShareMode};
use zeroize::Zeroizing;

use crate::Fault;

/// The readers that may have a YubiKey in them.
pub trait Readers: Send + Sync {
    /// Their names.
    fn names(&self) -> Result<Vec<String>, Fault>;

    /// Takes a card for the caller alone, or gives nothing if it is in use.
    fn connect(&self, name: &str) -> Result<Option<Box<dyn Link>>, Fault>;
}

/// A card that nobody else can reach. Dropping this resets the card, which ends its logins.
pub trait Link: Send {
    /// Sends one APDU, once. The reply ends with its status word.
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, Fault>;
}

/// Each call has a context of its own, since none outlasts a restart of pcscd.
pub(super) struct Pcscd;

impl Readers for Pcscd {
    fn names(&self) -> Result<Vec<String>, Fault> {
        let names = match Context::establish(Scope::System).and_then(|it| it.list_readers_owned()) {
            Err(pcsc::Error::NoReadersAvailable) => Vec::new(),
            other => other.map_err(absent)?,
        };
        // A YubiKey is its own reader. Other cards are not so much as reset.
        let names = names.into_iter().filter_map(|name| name.into_string().ok());
        Ok(names.filter(|name| name.to_ascii_lowercase().contains("yubikey")).collect())
    }

    fn connect(&self, name: &str) -> Result<Option<Box<dyn Link>>, Fault> {
        let name = CString::new(name).map_err(|_| absent(pcsc::Error::UnknownReader))?;
        let context = Context::establish(Scope::System).map_err(absent)?;
        // On a shared card, any client of pcscd could sign under our login.
        match context.connect(&name, ShareMode::Exclusive, Protocols::ANY) {
            Ok(card) => Ok(Some(Box::new(card))),
            Err(pcsc::Error::SharingViolation) => Ok(None),
            Err(error) => Err(absent(error)),
        }
    }
}

impl Link for Card {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, Fault> {
        let mut buffer = Zeroizing::new([0; pcsc::MAX_BUFFER_SIZE]);
        Card::transmit(self, apdu, &mut *buffer).map(<[u8]>::to_vec).map_err(absent)
    }
}

fn absent(error: pcsc::Error) -> Fault {
    Fault::Absent(match error {
        pcsc::Error::NoService => {
            "pcscd does not answer; check that it runs and that /run/pcscd is mounted".into()
        }
        pcsc::Error::ServiceStopped => {
            "pcscd has stopped, or speaks another protocol than the agent's libpcsclite, as on \
             Debian 13; give the agent the library of the node's own release"
                .into()
        }
        pcsc::Error::SecurityViolation => {
            "pcscd refuses the agent; allow its user in the node's polkit rules".into()
        }
        _ => format!("the YubiKey cannot be reached: {error}"),
    })
}
