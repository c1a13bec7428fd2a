//! Checks of each write to a ledger or a history, and of what happens in the backend.

use std::collections::BTreeMap;

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use keywright_keys::{
    PublicKey, Record, hex,
    ledger::{Ledger, Material, State, Version},
    profile::History,
};
use serde_json::Value;

use super::{Key, Promise};
use crate::{
    Sim,
    api_server::{Change, Request, Resource},
    backend::Happening,
    manifests::TEAM,
    process::Who,
};

impl Sim {
    /// People are `None`. They may write what they like.
    pub(crate) fn check_write(&mut self, who: Option<Who>, change: &Change) {
        // Signers report for as long as they run, and workloads never stop using keys.
        let is_count =
            change.place.resource == Resource::Lease || change.place.name.starts_with("tally-");
        self.oracle.writes += u64::from(who.is_some() && !is_count);
        let (old, new) = (change.old.as_deref(), change.new.as_deref());
        let writer = who.map_or("someone".into(), |who| who.to_string());
        if let Some(written) = new.and_then(history).filter(|_| who.is_some()) {
            self.note_history(&writer, old.and_then(history), &written);
        }
        let ledgers = [old, new].map(|secret| secret.and_then(ledger));
        if who.is_some() && ledgers.iter().any(Option::is_some) {
            self.check_ledger(&writer, ledgers);
        }
        self.check_sets(who, change);
        if who.is_some() && change.place.resource >= Resource::KeyProvider {
            let [old, new] = [old, new].map(|object| object.map_or("gone".into(), readiness));
            if old != new {
                self.note(format_args!("{writer}: {} is {new}", change.place));
            }
        }
    }

    fn check_ledger(&mut self, writer: &str, [old, new]: [Option<Ledger>; 2]) {
        let known: BTreeMap<&String, &Version> =
            old.iter().flat_map(|it| &it.versions).map(|it| (&it.key.id, it)).collect();
        for (ledger, version) in new.iter().flat_map(|it| it.versions.iter().map(move |v| (it, v)))
        {
            let before = known.get(&version.key.id);
            self.note_version(ledger, version);
            let key = &self.oracle.keys[&name(version)];
            let (is_doomed, is_teams) = (key.is_doomed, key.ring.is_some());
            let what = self.oracle.describe(&name(version));
            let summary =
                |it: &Version| (it.state, it.valid_from, it.material == Material::Destroyed);
            if before.is_none_or(|before| summary(before) != summary(version)) {
                self.note(format_args!("{writer}: {what} is {}", describe(version)));
            }
            if before.is_some_and(|before| before.state > version.state) {
                self.breach(Promise::P3, format!("{what} has gone back to {:?}", version.state));
            }
            if version.state == State::Revoked && is_teams && !is_doomed {
                self.breach(Promise::P7, format!("{what} is revoked, and its team did not ask"));
            }
        }
        for version in known.into_values().filter(|it| it.material != Material::Destroyed) {
            let is_held = |ledger: &Ledger| {
                ledger.version(&version.key.id).is_some_and(|it| it.material != Material::Destroyed)
            };
            // After a restore, a key may have been imported twice. The other version still has it.
            let has_a_twin = |ledger: &Ledger| {
                let held = ledger.versions.iter().filter(|it| it.material != Material::Destroyed);
                is_held(ledger) || held.map(name).any(|it| it == name(version))
            };
            if !new.as_ref().is_some_and(is_held) && !self.ledgers().iter().any(has_a_twin) {
                self.check_end(&name(version), "its ledger");
            }
        }
    }

    fn note_version(&mut self, ledger: &Ledger, version: &Version) {
        let (now, owner) = (self.now, &ledger.header.owner);
        let ring = self
            .manifests
            .rings
            .iter()
            .position(|ring| ring.name == owner.name.trim_end_matches('2'));
        let fresh = Key {
            blueprint: version.key.clone(),
            ring: ring.filter(|_| owner.namespace == TEAM),
            state: State::Valid,
            is_doomed: false,
            made_at: now,
            activated_at: None,
            retired_at: None,
            revoked_at: None,
            is_hurried: false,
            is_destroyed_by_name: false,
        };
        let key = self.oracle.keys.entry(name(version)).or_insert(fresh.clone());
        if key.blueprint.id != version.key.id {
            // A key that has ended may be imported again, unless it was revoked.
            if version.state != State::Valid || key.state == State::Revoked {
                return;
            }
            *key = Key { is_doomed: key.is_doomed, ..fresh };
        }
        let is_activated = version.valid_from.is_some() && key.activated_at.is_none();
        key.state = key.state.max(version.state);
        key.is_hurried |= version.hurried;
        key.activated_at = key.activated_at.or(version.valid_from.map(|_| now));
        key.retired_at = key.retired_at.or((key.state != State::Valid).then_some(now));
        key.revoked_at = key.revoked_at.or((key.state == State::Revoked).then_some(now));
        if is_activated {
            self.count("keys activated");
            self.check_timing(&name(version));
        }
        if version.material.handle().is_some_and(|handle| handle.sealed_by().is_some()) {
            self.count("sealed keys written");
        }
    }

    /// P5, when a private key has gone from `place`.
    fn check_end(&mut self, name: &str, place: &str) {
        let Some(key) = self.oracle.keys.get(name) else { return };
        let is_needed = key.state == State::Valid || key.blueprint.spec.algorithm.guards_data();
        if self.oracle.is_named_to_destroy(key) && key.state != State::Valid {
            self.oracle.keys.entry(name.into()).and_modify(|key| key.is_destroyed_by_name = true);
            return self.count("keys for data destroyed by name");
        }
        if is_needed && key.ring.is_some_and(|ring| !self.oracle.may_destroy(ring)) {
            let what = self.oracle.describe(name);
            self.breach(Promise::P5, format!("{what} is needed, and has gone from {place}"));
        }
    }

    fn note_history(&mut self, writer: &str, before: Option<History>, history: &History) {
        let Some(profile) = self.profile_of(history) else { return };
        let mut entries = Vec::new();
        for entry in &history.entries {
            let name = name_from(entry.public_key.as_ref(), &entry.version);
            let signs = if entry.signs && entry.published_at.is_some() { "*" } else { "" };
            entries.push(self.oracle.describe(&name) + signs);
            if before.as_ref().is_none_or(|it| it.entries.iter().all(|it| it.kid != entry.kid)) {
                self.oracle.kids.insert((profile, entry.kid.clone()), (name, self.now));
            }
        }
        let present = history.copies.iter().filter(|copy| copy.remove_at.is_none());
        self.oracle.offered.insert(profile, present.map(|copy| copy.config_map.clone()).collect());
        self.note_offered();
        entries.sort();
        let owner = &history.header.owner;
        self.note(format_args!("{writer}: the history of {owner} has {}", entries.join(", ")));
    }

    pub(crate) fn check_backend(&mut self, who: Who) {
        let happenings = std::mem::take(&mut self.backend.lock().happenings);
        for (happening, id) in happenings {
            let name = self.oracle.name_of(&id).unwrap_or(&id).clone();
            let what = self.oracle.describe(&name);
            self.note(format_args!("{who}: in the backend, {what}: {happening:?}"));
            let key = self.oracle.keys.get(&name);
            let is_excused = key.is_none_or(|key| {
                key.is_doomed || key.ring.is_none_or(|ring| self.oracle.may_destroy(ring))
            });
            match happening {
                Happening::Made => self.count("backend keys made"),
                Happening::Destroyed => {
                    self.count("backend keys destroyed");
                    self.check_end(&name, "the backend");
                }
                // A call that was under way for long may miss its key.
                Happening::Missed if is_excused || !self.is_calm(self.now) => {}
                Happening::Missed => {
                    self.breach(Promise::P5, format!("{what} was destroyed while {who} used it"));
                }
            }
        }
    }

    /// P7: only a Secret may be sent a private key.
    pub(crate) fn check_for_secrets(&mut self, who: Who, request: &Request) {
        if request.body.is_null() || request.path().contains("/secrets") {
            return;
        }
        if self.has_a_secret(&request.body.to_string()) {
            self.breach(Promise::P7, format!("{who} sends a private key in {request}"));
        }
    }

    pub(super) fn has_a_secret(&self, text: &str) -> bool {
        let is_there = |secret: &[u8; 32]| {
            // In PKCS#8 the key may begin at any of the three places of a base64 group.
            let in_base64 = (0..3).map(|skip| STANDARD.encode(&secret[skip..skip + 27]));
            let mut spellings = in_base64.chain([URL_SAFE_NO_PAD.encode(secret), hex(secret)]);
            spellings.any(|spelling| text.contains(&spelling))
        };
        self.backend.lock().secrets.iter().any(is_there)
    }

    pub(crate) fn ledgers(&self) -> Vec<Ledger> {
        self.server.all(Resource::Secret).filter_map(|(_, secret)| ledger(secret)).collect()
    }

    fn profile_of(&self, history: &History) -> Option<usize> {
        let owner = &history.header.owner;
        let mut profiles = self.manifests.profiles.iter();
        profiles.position(|it| it.namespace == owner.namespace && it.name == owner.name)
    }
}

pub(super) fn name(version: &Version) -> String {
    name_from(version.public_key.as_ref(), &version.key.id)
}

fn name_from(public_key: Option<&PublicKey>, id: &str) -> String {
    public_key.map_or_else(|| id.into(), |key| key.jwk()["x"].clone())
}

/// The `Ready` condition, as `True (Published)`.
pub(super) fn readiness(object: &Value) -> String {
    let mut conditions = object["status"]["conditions"].as_array().into_iter().flatten();
    let ready = conditions.find(|condition| condition["type"] == "Ready").unwrap_or(&Value::Null);
    let [status, reason] = ["status", "reason"].map(|it| ready[it].as_str().unwrap_or("Unknown"));
    format!("Ready={status} ({reason})")
}

fn describe(version: &Version) -> String {
    let state = match (version.state, version.valid_from) {
        (State::Valid, None) => "the standby".into(),
        (State::Valid, Some(_)) => "active".into(),
        (other, _) => format!("{other:?}"),
    };
    let place = match version.material {
        Material::Destroyed => "destroyed",
        _ => version.device.as_ref().unwrap_or(&version.key.provider),
    };
    format!("{state} ({}, {place}, {})", version.algorithm(), version.key.id)
}

fn ledger(secret: &Value) -> Option<Ledger> {
    decode(&secret["data"]["ledger.json"])
}

fn history(secret: &Value) -> Option<History> {
    decode(&secret["data"]["history.json"])
}

fn decode<R: Record>(entry: &Value) -> Option<R> {
    Some(R::decode(&STANDARD.decode(entry.as_str()?).unwrap()).expect("a record can be read"))
}
