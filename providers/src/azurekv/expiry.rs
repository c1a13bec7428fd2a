//! The expiry date that an Azure Policy may demand of keys. It never ends a version: the operator
//! moves it on for as long as the key is needed.

use std::collections::HashMap;

use azure_core::time::{Duration, OffsetDateTime};

pub(super) type Tags = HashMap<String, String>;

/// The provider's `expiryDays`.
pub(super) struct Expiry(pub Option<i32>);

impl Expiry {
    /// Whether less than half of a key's time is left.
    pub(super) fn is_due(
        &self,
        tags: &Tags,
        end: Option<OffsetDateTime>,
        now: OffsetDateTime,
    ) -> bool {
        let half = self.days(tags).map(|days| Duration::hours(i64::from(days) * 12));
        half.is_some_and(|half| end.is_none_or(|end| end < now + half))
    }

    /// The date to give a key now. The tag that it adds keeps the key going if the setting is removed.
    pub(super) fn next(&self, tags: &mut Tags, now: OffsetDateTime) -> Option<OffsetDateTime> {
        let days = self.days(tags)?;
        tags.insert(TAG.into(), days.to_string());
        Some(now + Duration::days(days.into()))
    }

    fn days(&self, tags: &Tags) -> Option<i32> {
        self.0.or_else(|| tags.get(TAG)?.parse().ok()).map(|days| days.clamp(1, 3650))
    }
}

const TAG: &str = "keywright-expiry-days";
