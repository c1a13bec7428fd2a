//! A key's files, from one card to another.

use keywright_keys::{Reason, hex, ledger::Handle};
use keywright_providers::Error;

use super::{
    card::{Card, DESCRIPTION, KEY, REQUEST},
    dkek::Status,
};
use crate::{
    Fault,
    pkcs11::{record::CardFiles, trouble::stall},
};

/// What the card has for the key with this CKA_ID.
pub(super) fn take(card: &Card<'_>, id: &[u8]) -> Result<CardFiles, Fault> {
    let missing = || Error::Retry("the card has no description of the new key".into());
    let reference = card.key(id)?.ok_or_else(missing)?;
    let wrapped = match card.dkek()? {
        Status::Complete { .. } => Some(Handle::new(card.wrap(reference)?)),
        _ => None,
    };
    let description = Handle::new(card.read([DESCRIPTION, reference])?);
    Ok(CardFiles { wrapped, description, request: Handle::new(card.read([REQUEST, reference])?) })
}

/// Whether the card has the key now. It never writes over another.
pub(super) fn put(card: &Card<'_>, id: &[u8], files: &CardFiles) -> Result<bool, Fault> {
    let Some(wrapped) = files.wrapped.as_ref().map(Handle::expose) else { return Ok(false) };
    // A backup begins with the check value of its DKEK.
    let needed = wrapped.get(..8).map(hex);
    match card.dkek()? {
        Status::Complete { check_value, .. } if Some(&check_value) == needed.as_ref() => {}
        // It may yet take the key, which must therefore not count as lost.
        Status::Incomplete { .. } => {
            let words = "the card waits for DKEK shares; import them";
            return Err(stall(Reason::BackendRefused, words).into());
        }
        _ => return Ok(false),
    }
    let present = card.files()?;
    let is_free = |reference: &u8| {
        [KEY, DESCRIPTION, REQUEST].iter().all(|kind| !present.contains(&[*kind, *reference]))
    };
    // The key goes last. Cut short, this leaves a description to come back to, and never a key
    // that nothing can find.
    let reference = (card.references(&present, id)?.pop())
        .or_else(|| (1..=u8::MAX).find(is_free))
        .ok_or_else(|| stall(Reason::BackendRefused, "the card is full; delete keys from it"))?;
    if present.contains(&[KEY, reference]) {
        return Ok(true);
    }
    card.write([DESCRIPTION, reference], files.description.expose())?;
    card.write([REQUEST, reference], files.request.expose())?;
    let result = card.unwrap(reference, wrapped);
    if matches!(result, Err(Fault::Other(_))) {
        card.clear(reference)?;
    }
    result.map(|()| true)
}
