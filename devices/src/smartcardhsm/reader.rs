//! Reaching a card through pcscd, beside the PKCS#11 module.
//!
//! The module's login is state on the card. Resetting the card or selecting its applet would end
//! it, so a connection here does neither to a card that is in use.

use std::{ffi::CString, time::Duration};

use pcsc::{Context, Disposition, Protocols, ReaderState, Scope, ShareMode, State};

use super::{
    card::Card,
    dkek::{Keeper, Share, Status},
};
use crate::Fault;

/// A reader with a SmartCard-HSM in it.
pub(super) struct Reader(CString);

impl Reader {
    /// Goes by the answer to reset that pcscd has kept, and so touches no card.
    pub fn all() -> Result<Vec<Self>, Fault> {
        let context = Context::establish(Scope::System).map_err(absent)?;
        let names = context.list_readers_owned().map_err(absent)?.into_iter();
        let mut states: Vec<_> = names.map(|name| ReaderState::new(name, State::UNAWARE)).collect();
        if !states.is_empty() {
            context.get_status_change(Duration::from_secs(1), &mut states).map_err(absent)?;
        }
        let has_one = |state: &&ReaderState| {
            state.event_state().contains(State::PRESENT)
                && state.atr().windows(5).any(|part| part == b"THSM1")
        };
        Ok(states.iter().filter(has_one).map(|state| Self(state.name().into())).collect())
    }

    /// OpenSC describes a slot by its reader's name, cut to fit.
    pub fn is_slot(&self, description: &str) -> bool {
        self.0.to_bytes().starts_with(description.trim_end_matches('.').as_bytes())
    }

    /// Has the card to itself for the length of `work`, which is also told its serial number.
    pub fn with<T>(
        &self,
        work: impl FnOnce(&Card<'_>, String) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let context = Context::establish(Scope::System).map_err(absent)?;
        let mut connection =
            context.connect(&self.0, ShareMode::Shared, Protocols::ANY).map_err(absent)?;
        let result = connection.transaction().map_err(absent).and_then(|transaction| {
            let transmit = |command: &[u8]| {
                let mut reply = vec![0; pcsc::MAX_BUFFER_SIZE_EXTENDED];
                Ok(transaction.transmit(command, &mut reply).map_err(absent)?.to_vec())
            };
            let card = Card(&transmit);
            work(&card, card.serial()?)
        });
        // Dropping the connection would reset the card.
        let _ = connection.disconnect(Disposition::LeaveCard);
        result
    }

    /// As [`Reader::with`], unless the reader has another card.
    pub fn with_serial<T>(
        &self,
        serial: &str,
        work: impl FnOnce(&Card<'_>) -> Result<T, Fault>,
    ) -> Result<Option<T>, Fault> {
        self.with(|card, found| (found == serial).then(|| work(card)).transpose())
    }
}

pub(super) fn keepers() -> Result<Vec<Box<dyn Keeper>>, Fault> {
    let keeper = |reader: Reader| {
        let serial = reader.with(|_, serial| Ok(serial))?;
        Ok(Box::new(Inserted { reader, serial }) as Box<dyn Keeper>)
    };
    Reader::all()?.into_iter().map(keeper).collect()
}

struct Inserted {
    reader: Reader,
    serial: String,
}

impl Keeper for Inserted {
    fn serial(&self) -> &str {
        &self.serial
    }

    fn status(&self) -> Result<Status, Fault> {
        self.reader.with_serial(&self.serial, |card| card.dkek())?.ok_or_else(gone)
    }

    fn import(&self, before: &Status, shares: &[Share]) -> Result<Status, Fault> {
        let import = |card: &Card<'_>| {
            if card.dkek()? != *before {
                let message = "someone else has just changed the card's DKEK; nothing was sent";
                return Err(keywright_providers::Error::Retry(message.into()).into());
            }
            shares.iter().try_for_each(|share| card.import_share(&share.0))?;
            card.dkek()
        };
        self.reader.with_serial(&self.serial, import)?.ok_or_else(gone)
    }
}

pub(super) fn gone() -> Fault {
    Fault::Absent("the card is in no reader".into())
}

fn absent(error: pcsc::Error) -> Fault {
    Fault::Absent(format!("pcscd or the card does not answer: {error}"))
}
