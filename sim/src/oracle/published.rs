//! Checks of the key sets that verifiers read: the ConfigMaps and the exported Secret.

use std::collections::{BTreeMap, BTreeSet};

use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_keys::ledger::State;
use serde_json::Value;

use super::Promise;
use crate::{
    Sim,
    api_server::{Change, Place, Resource},
    manifests::{EXPORTED, MIRROR, TEAM, TENANT},
    process::Who,
    time::{Millis, SECOND, show},
};

/// The past of one set.
#[derive(Default)]
pub(super) struct Published {
    /// Its JWKs now, by kid.
    pub jwks: BTreeMap<String, Value>,
    /// When it first had each kid. It has always had those that it was made with.
    pub since: BTreeMap<String, Millis>,
    /// When a write that would have added each kid was first refused.
    pub refused_at: BTreeMap<String, Millis>,
    /// Until when tokens need each kid here, and its key.
    pub owed: BTreeMap<String, (Millis, String)>,
    /// When someone last tampered with it.
    pub damaged_at: Option<Millis>,
    /// From when an operator has had time to write it, after it was denied.
    pub writable_from: Millis,
    /// The keys that an operator has taken out.
    /// The keys that have left it, and when.
    removed: BTreeMap<String, Millis>,
    made_at: Millis,
}

impl Sim {
    pub(super) fn check_sets(&mut self, who: Option<Who>, change: &Change) {
        let Change { place, old, new } = change;
        if place.resource != Resource::ConfigMap && *place != Resource::Secret.at(TEAM, EXPORTED) {
            return;
        }
        let (now, jwks) = (self.now, jwks_of(new.as_deref()));
        let is_thawed = old.as_ref().is_some_and(|old| old["immutable"] == true);
        self.check_peers_keys(place, &jwks, who.is_some() && !is_thawed);
        let set = self.oracle.published.entry(place.clone()).or_default();
        let before = std::mem::replace(&mut set.jwks, jwks.clone());
        let Some(who) = who else { return };
        if old.is_none() {
            set.made_at = now;
        }
        for kid in jwks.keys() {
            set.since.entry(kid.clone()).or_insert(if old.is_none() { 0 } else { now });
        }
        let mut keys: Vec<_> = jwks.values().map(|it| self.oracle.describe(name(it))).collect();
        keys.sort();
        let state =
            if new.is_some() { format!("has {}", keys.join(", ")) } else { "is gone".into() };
        self.note(format_args!("{who}: {place} {state}"));

        let canonical = serde_json::json!({"keys": jwks.values().collect::<Vec<_>>()}).to_string();
        if let Some(text) = new.as_ref().and_then(|map| map["data"]["jwks.json"].as_str())
            && text != canonical
        {
            self.breach(Promise::P6, format!("{place} is not canonical: {text}"));
        }
        // To make a frozen one anew, an operator must delete it first.
        if new.is_none() && (is_thawed || self.is_given_up(place)) {
            let set = self.oracle.published.entry(place.clone()).or_default();
            set.damaged_at = Some(now);
            set.owed.retain(|_, _| is_thawed);
            return;
        }
        for (kid, jwk) in before.iter().filter(|(kid, jwk)| jwks.get(*kid) != Some(jwk)) {
            // In a union, the key may stay under another profile's kid.
            if jwks.values().all(|other| name(other) != name(jwk)) {
                let set = self.oracle.published.entry(place.clone()).or_default();
                set.removed.insert(name(jwk).into(), self.now);
            }
            self.check_debt(place, kid);
        }
        for (_, jwk) in jwks.iter().filter(|(kid, _)| !before.contains_key(*kid)) {
            self.check_arrival(place, name(jwk));
        }
        if let Some((old, new)) = old.as_ref().zip(new.as_ref()) {
            self.check_pods(place, [old, new].map(|secret| decode(&secret["data"]["main.kid"])));
        }
    }

    /// Whether Git has said, in this object's life, that it is not wanted. It then owes nothing.
    fn is_given_up(&self, place: &Place) -> bool {
        let mut states = self.oracle.manifests_since(self.oracle.published[place].made_at);
        states.any(|manifests| match place.resource {
            Resource::Secret => !manifests.rings[0].is_exported || manifests.rings[0].is_deleted,
            _ => place.namespace == MIRROR && !manifests.profiles[0].has_copy,
        })
    }

    /// P2: a kid that tokens need is in the set.
    fn check_debt(&mut self, place: &Place, kid: &str) {
        let set = &self.oracle.published[place];
        let Some((until, key)) = set.owed.get(kid).filter(|(until, _)| *until > self.now) else {
            return;
        };
        let is_destroyed = place.resource == Resource::Secret && self.oracle.may_destroy(0);
        if set.jwks.get(kid).is_none_or(|jwk| name(jwk) != key)
            && !(self.oracle.keys[key].is_doomed || is_destroyed)
        {
            let (key, until) = (self.oracle.describe(key), show(*until));
            self.breach(
                Promise::P2,
                format!("{place} lacks {key}, whose token lives until {until}"),
            );
        }
    }

    fn check_arrival(&mut self, place: &Place, name: &str) {
        let Some(key) = self.oracle.keys.get(name) else { return };
        let what = self.oracle.describe(name);
        let left_at = self.oracle.published[place].removed.get(name);
        // A write that adds a key may be under way when that is revoked. It has two seconds to go again.
        let is_on_its_way =
            |left_at| key.revoked_at.is_some_and(|at| left_at + SECOND < at && self.now < at + 20);
        let is_shared = key.ring == Some(1) && place.namespace != TENANT;
        if key.ring.is_some() && !is_shared && ![TEAM, MIRROR].contains(&&*place.namespace) {
            self.breach(Promise::P7, format!("{place} has {what}, which was not offered to it"));
        } else if key.state == State::Revoked && left_at.is_some_and(|at| !is_on_its_way(*at)) {
            self.breach(Promise::P3, format!("{what} is revoked, and has come back to {place}"));
        } else if key.state != State::Revoked {
            // It is back by right, so a later kid of it is no return.
            self.oracle.published.entry(place.clone()).or_default().removed.remove(name);
        }
    }

    /// P1 and P2 for pods that sign with the exported key. The mount of one of them lags.
    fn check_pods(&mut self, place: &Place, kids: [String; 2]) {
        let ([last, next], set) = (kids, &self.oracle.published[place]);
        let lag = self.margins.mount_lag.as_millis();
        let Some(name) = set.jwks.get(&last).map(|jwk| name(jwk).to_owned()) else { return };
        let (key, since) = (&self.oracle.keys[&name], set.since.get(&next));
        if last == next || self.oracle.restored_at >= Some(key.made_at) {
            return;
        }
        let is_forced = self.oracle.line_of(key).any(|it| it.is_doomed || it.is_hurried);
        let is_early = since.is_some_and(|since| self.now < since + lag);
        let until = self.now + lag + self.oracle.least(key, |ring| ring.retain_for);
        if is_early && !is_forced && !self.oracle.may_destroy(0) {
            self.breach(Promise::P1, format!("a pod signs under {next}, which another lacks"));
        }
        self.count("handovers in pods");
        self.oracle.published.entry(place.clone()).or_default().owed.insert(last, (until, name));
    }

    /// What must hold of every set at every moment when nothing stands in the operator's way.
    pub(crate) fn check_all_sets(&mut self) {
        let Some(since) = self.now.checked_sub(QUICK).filter(|it| self.oracle.calm_from <= *it)
        else {
            return;
        };
        let mut revoked = self.asked_to_revoke(since);
        let recorded =
            self.oracle.keys.iter().filter(|(_, it)| it.revoked_at.is_some_and(|at| at < since));
        revoked.extend(recorded.map(|(name, _)| name.clone()));
        let places: Vec<Place> = self.oracle.published.keys().cloned().collect();
        for place in places {
            let set = &self.oracle.published[&place];
            if set.writable_from > since
                || set.damaged_at > Some(since)
                || place.resource == Resource::Secret && self.manifests.rings[0].is_deleted
            {
                continue;
            }
            let (owed, lingers): (Vec<String>, _) = (
                set.owed.keys().cloned().collect(),
                set.jwks.values().map(name).find(|name| revoked.contains(*name)),
            );
            if let Some(what) = lingers.map(|name| self.oracle.describe(name)) {
                self.breach(Promise::P3, format!("{what} is revoked, and is still in {place}"));
            }
            if self.is_calm(since) && !self.is_given_up(&place) {
                owed.iter().for_each(|kid| self.check_debt(&place, kid));
            }
        }
    }

    /// The keys that their KeyObjects have named without a break since a moment.
    fn asked_to_revoke(&self, since: Millis) -> BTreeSet<String> {
        let named = self.oracle.manifests_since(since).map(|manifests| {
            let is_there = |ring: &&crate::manifests::Ring| {
                let object = self.server.get(&ring.place());
                !ring.is_deleted
                    && object.is_some_and(|it| it["metadata"]["deletionTimestamp"].is_null())
            };
            let revocations = manifests.rings.iter().filter(is_there).flat_map(|ring| &ring.revoke);
            revocations.map(|it| it.key.clone()).collect::<BTreeSet<_>>()
        });
        named.reduce(|all, more| &all & &more).unwrap_or_default()
    }

    pub(crate) fn note_refusal(&mut self, place: &Place, body: &Value) {
        self.count("ConfigMap writes refused");
        let set = self.oracle.published.entry(place.clone()).or_default();
        for kid in jwks_of(Some(body)).into_keys() {
            set.refused_at.entry(kid).or_insert(self.now);
        }
    }

    pub(crate) fn note_damage(&mut self, place: &Place) {
        self.oracle.published.entry(place.clone()).or_default().damaged_at = Some(self.now);
    }

    pub(super) fn note_restored_sets(&mut self) {
        for (place, set) in &mut self.oracle.published {
            (set.jwks, set.damaged_at) = (jwks_of(self.server.get(place)), Some(self.now));
            set.made_at = 0;
        }
    }
}

/// A JWK's key, by its name in the oracle.
pub(super) fn name(jwk: &Value) -> &str {
    jwk["x"].as_str().unwrap_or_default()
}

/// The public keys of a ConfigMap or of the exported Secret, by kid.
fn jwks_of(object: Option<&Value>) -> BTreeMap<String, Value> {
    let data = object.map_or(&Value::Null, |object| &object["data"]);
    let text = data["jwks.json"].as_str().map_or_else(|| decode(&data["keys.json"]), Into::into);
    let set: Value = serde_json::from_str(&text).unwrap_or_default();
    let keys = set["keys"].as_array().into_iter().flatten().filter(|jwk| jwk["kty"] != "oct");
    keys.map(|jwk| (jwk["kid"].as_str().unwrap().into(), jwk.clone())).collect()
}

fn decode(entry: &Value) -> String {
    String::from_utf8(STANDARD.decode(entry.as_str().unwrap_or_default()).unwrap()).unwrap()
}

/// How long a revocation or a repair may take. That is a second, and the simulation's longest steps.
const QUICK: Millis = 2 * SECOND;
