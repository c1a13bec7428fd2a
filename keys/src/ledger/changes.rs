//! Compares two states of a ledger and lists what has happened to each version, for events and
//! metrics.

use std::mem::discriminant;

use super::{Ledger, Material, State, Version};

/// A step in one version's life.
#[derive(Clone, Copy, Debug)]
pub struct Change<'a> {
    /// What happened.
    pub kind: ChangeKind,
    /// The version afterwards.
    pub version: &'a Version,
}

/// What can happen to a version. The names are the reasons of events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ChangeKind {
    /// It is no longer trusted.
    Revoked,
    /// A standby became active.
    Activated,
    /// It stopped signing.
    Retained,
    /// A user brought it.
    Imported,
    /// It was made, as a standby or as the active version.
    Created,
    /// Its retention ended.
    Expired,
    /// Its private part was put out of use.
    Disabled,
    /// Its private part is gone.
    Destroyed,
}

impl Ledger {
    /// What has happened since `earlier`.
    pub fn changes_since<'a>(&'a self, earlier: &Self) -> Vec<Change<'a>> {
        let (mut changes, earlier) = (Vec::new(), earlier.versions_by_id());
        for version in &self.versions {
            let mut note = |kind| changes.push(Change { kind, version });
            let before = earlier.get(version.key.id.as_str());
            match before {
                None if version.key.imported && version.state <= State::Retained => {
                    note(ChangeKind::Imported)
                }
                None if version.state == State::Valid => note(ChangeKind::Created),
                Some(before) if before.valid_from < version.valid_from => {
                    note(ChangeKind::Activated);
                }
                _ => {}
            }
            if before.is_none_or(|before| before.state != version.state) {
                match version.state {
                    State::Valid => {}
                    State::Retained => note(ChangeKind::Retained),
                    State::Expired => note(ChangeKind::Expired),
                    State::Revoked => note(ChangeKind::Revoked),
                }
            }
            if before.is_some_and(|before| {
                discriminant(&before.material) != discriminant(&version.material)
            }) {
                match version.material {
                    Material::Live(_) => {}
                    Material::Disabled(_) => note(ChangeKind::Disabled),
                    Material::Destroyed => note(ChangeKind::Destroyed),
                }
            }
        }
        changes
    }
}
