//! Keeps the kid of a token right when a program reads the key and signs in two calls.
//!
//! Dex asks which version is the latest, writes its kid into a token, and has the token signed
//! without naming a version. A rotation between the two calls would give the wrong signature. So
//! for a moment after a rotation:
//!
//! ```text
//!               rotation        signs_until  ends_at
//! read the key  ---old---|----------held---------|---new--->
//! sign a JWS    ---------old---------|---------new--------->
//! ```
//!
//! Both times follow from the ledger, so every replica has the same ones.

use std::time::Duration;

use jiff::Timestamp;

use super::Ring;
use crate::{
    Margins,
    ledger::{Material, State, Version},
};

/// The moment after a rotation in which the version before it still signs.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Overlap<'a> {
    /// The version that was replaced.
    pub previous: &'a Version,
    /// Until when it signs for callers that may have read it before the rotation.
    pub signs_until: Timestamp,
    /// From when the new version may be shown. The gap allows for replicas whose clocks differ.
    pub ends_at: Timestamp,
}

impl Ring {
    /// The overlap that began when `active` took over, if it lasts at `now`. There is none after a
    /// revocation.
    pub fn overlap(
        &self,
        active: &Version,
        margins: Margins,
        now: Timestamp,
    ) -> Option<Overlap<'_>> {
        // Retention already allows for a signer that uses the old version for this long.
        let length = LENGTH.min(margins.signer_staleness.into());
        let began = active.valid_from?;
        let signs_until = began.checked_add(length).ok()?;
        let ends_at = signs_until.checked_add(length / 8).ok()?;
        // A clock that is far behind must not hold callers until it has caught up.
        if !(began.checked_sub(length).ok()?..ends_at).contains(&now) {
            return None;
        }
        let was_replaced = |version: &&Version| {
            version.state <= State::Retained
                && matches!(version.material, Material::Live(_))
                && version.valid_from.is_some_and(|from| from < began)
                && version.retained_at.is_none_or(|at| at >= began)
                && version.public_key.is_some()
                && !version.algorithm().guards_data()
                && self.belongs_with(version, active)
        };
        let previous = self.ledger.versions.iter().filter(was_replaced);
        Some(Overlap { previous: previous.max_by_key(|it| it.valid_from)?, signs_until, ends_at })
    }
}

const LENGTH: Duration = Duration::from_secs(2);
