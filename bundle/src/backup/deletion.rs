//! The note that an account leaves when it is deleted. It goes into later backups, so that earlier
//! ones do not bring the account back.

use keywright_crds::names;
use keywright_keys::{Record, Timestamp};
use keywright_store::Account;
use serde::{Deserialize, Serialize};

use super::{Bytes, Secret};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Deletion {
    deleted_at: Timestamp,
}

impl Record for Deletion {
    const FORMAT: u32 = 1;
}

impl Secret {
    /// The note for the account whose Secret had this name.
    pub fn deletion_of(account: &str, deleted_at: Timestamp) -> Self {
        let labels = [(names::KIND, DELETION), ("app.kubernetes.io/managed-by", "keywright")];
        Self {
            name: format!("{PREFIX}{account}"),
            type_: format!("{}/{DELETION}", names::GROUP),
            labels: labels.map(|(name, value)| (name.into(), value.into())).into(),
            annotations: Default::default(),
            immutable: false,
            data: [(format!("{DELETION}.json"), Bytes(Deletion { deleted_at }.encode()))].into(),
            resource_version: None,
        }
    }

    /// If it is such a note: the name of the account's Secret, and when that was deleted.
    pub fn deletion(&self) -> Option<(&str, Timestamp)> {
        let account = self.name.strip_prefix(PREFIX).filter(|_| self.kind() == DELETION)?;
        Some((account, self.record::<Deletion>().ok()?.deleted_at))
    }

    /// Whether it is the note that ends this account, and not an earlier one of the name.
    pub fn ends(&self, account: &Self) -> bool {
        let times =
            self.deletion().filter(|it| it.0 == account.name).zip(account.password_set_at());
        times.is_some_and(|((_, deleted_at), set_at)| set_at <= deleted_at)
    }

    pub(crate) fn password_set_at(&self) -> Option<Timestamp> {
        let account = self.record::<Account>().ok().filter(|_| self.kind() == Account::KIND);
        account.map(|account| account.changed_at)
    }
}

pub(super) const DELETION: &str = "deleted-account";
const PREFIX: &str = "deleted-";
