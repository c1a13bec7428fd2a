//! Filling and freeing slots. The card may be pulled between any two commands, and the marker is
//! written so that doing the same again finishes the job.
//!
//! ```text
//! fill:          Claimed -> generate -> Made
//! free:          delete -> Blank
//! free, pre-5.7: Claimed -> generate a throwaway -> Spent
//! ```

use keywright_keys::{KeySpec, PublicKey, Reason};
use keywright_providers::{Error, random_bytes};

use super::{applet::Applet, kind::Kind, marker::Marker, slot::Slot};
use crate::{Access, Fault, Use, raw::stall};

impl Applet {
    /// The key that was made for a version.
    pub(super) fn find(
        &mut self,
        access: Access<'_>,
        version: &str,
    ) -> Result<Option<(Slot, PublicKey)>, Fault> {
        for slot in Slot::given(access.spec)? {
            if let Marker::Made(id, key) = self.marker(slot)?
                && id == version
                && self.holds(slot, &key)?
            {
                return Ok(Some((slot, key)));
            }
        }
        Ok(None)
    }

    pub(super) fn fill(
        &mut self,
        access: Access<'_>,
        version: &str,
        kind: Kind,
    ) -> Result<(Slot, PublicKey), Fault> {
        if let Some(found) = self.find(access, version)? {
            return Ok(found);
        }
        let slot = self.choose(access, version)?;
        self.manage(access.management_secret)?;
        self.mark(slot, &Marker::Claimed(version.into()))?;
        let key = self.generate(slot, kind)?;
        self.mark(slot, &Marker::Made(version.into(), key.clone()))?;
        Ok((slot, key))
    }

    /// Ends what the slot has of a version. `key` finds its key under another's certificate too.
    pub(super) fn free(
        &mut self,
        access: Access<'_>,
        slot: Slot,
        version: &str,
        key: Option<&PublicKey>,
    ) -> Result<(), Fault> {
        let marker = self.marker(slot)?;
        let is_ours = match (&marker, key) {
            (Marker::Claimed(id), _) if id == version => true,
            (Marker::Made(id, key), _) if id == version => self.holds(slot, key)?,
            (Marker::Claimed(_) | Marker::Made(..) | Marker::Spent(_), _) | (_, None) => false,
            (_, Some(key)) => self.holds(slot, key)?,
        };
        if !is_ours && !marker.is_for(version) {
            return Ok(());
        }
        slot.expect_given(access.spec)?;
        self.manage(access.management_secret)?;
        if is_ours && !self.firmware.deletes_keys() {
            self.mark(slot, &Marker::Claimed(version.into()))?;
            let throwaway = self.generate(slot, Kind::P256)?;
            return self.mark(slot, &Marker::Spent(throwaway));
        }
        if is_ours && self.has_key(slot)? {
            self.delete_key(slot)?;
        }
        self.mark(slot, &Marker::Blank)
    }

    /// The key that someone else has put into a slot, once it has proved to fit `spec`.
    pub(super) fn take_up(&mut self, slot: Slot, spec: KeySpec) -> Result<PublicKey, Fault> {
        let refusal = |reason, why: &str| stall(reason, format!("slot {slot} {why}"));
        let certified = match self.marker(slot)? {
            Marker::Blank => None,
            Marker::Foreign(key) => key,
            _ => {
                return Err(refusal(
                    Reason::NotAdoptable,
                    "was filled by Keywright, which owns it",
                ));
            }
        };
        let Some(key) = self.described_key(slot)?.or(certified) else {
            let why = "has no key that can be read; before firmware 5.3, import its certificate";
            return Err(refusal(Reason::ImportNotFound, why));
        };
        let Some(kind) = Kind::of_key(&key).filter(|kind| Some(*kind) == Kind::of(spec)) else {
            let why =
                format!("has no {} key of this size; correct algorithm or bits", spec.algorithm);
            return Err(refusal(Reason::KeyMismatch, &why));
        };
        match self.apply(slot, &key, kind.algorithm(), Use::Sign(&random_bytes(32)))? {
            Some(_) => Ok(key),
            None => Err(refusal(Reason::KeyMismatch, "has a certificate that is not its key's")),
        }
    }

    /// The slot that an earlier attempt claimed, or else the first with nothing to lose.
    fn choose(&mut self, access: Access<'_>, version: &str) -> Result<Slot, Fault> {
        let mut unclaimed = Vec::new();
        for slot in Slot::given(access.spec)? {
            match self.marker(slot)? {
                Marker::Claimed(id) if id == version => return Ok(slot),
                marker => unclaimed.push((slot, marker)),
            }
        }
        for (slot, marker) in &unclaimed {
            let is_vacant = match marker {
                Marker::Blank => !self.has_key(*slot)?,
                Marker::Spent(key) => self.holds(*slot, key)? || !self.has_key(*slot)?,
                _ => false,
            };
            if is_vacant {
                return Ok(*slot);
            }
        }
        let others = unclaimed.iter().filter(|(_, marker)| {
            !matches!(marker, Marker::Claimed(_) | Marker::Made(..) | Marker::Newer)
        });
        let message = format!(
            "YubiKey {} has no free slot among the {} of spec.yubikey.slots ({} not filled by \
             Keywright); add slots, or wait until an older version is destroyed",
            self.serial,
            unclaimed.len(),
            others.count()
        );
        Err(stall(Reason::SlotsFull, message))
    }

    fn mark(&mut self, slot: Slot, marker: &Marker) -> Result<(), Fault> {
        let content = marker.write().ok_or_else(|| Error::Retry("no marker could be made".into()));
        self.write(slot.object(), &content?)
    }
}
