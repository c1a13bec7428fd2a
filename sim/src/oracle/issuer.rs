//! P1 to P3 across clusters, for the profile `team/api`: in the store's `jwks.json`, and in the
//! ConfigMaps of every cluster for the keys of the others.

use std::collections::{BTreeMap, BTreeSet};

use keywright_keys::ledger::State;
use serde_json::Value;

use super::{Key, Promise, RECOVERY, published};
use crate::{
    Sim,
    api_server::{Place, Resource},
    bucket::Objects,
    faults::Fault,
    manifests::TEAM,
    peers::{CLUSTERS, MAX_AGE, SET, STORE},
    process::Who,
    time::{MINUTE, Millis, SECOND, show},
};

/// The bucket, and what the checks of all clusters remember together.
#[derive(Default)]
pub(crate) struct Issuer {
    pub objects: Objects,
    /// The store's set is at `None`.
    sets: BTreeMap<Option<(usize, Place)>, Set>,
    members: BTreeMap<usize, Member>,
    /// The keys that someone has asked to revoke, in any cluster.
    doomed: BTreeSet<String>,
    /// Since when some part has had each revoked kid.
    revoked_since: BTreeMap<String, Millis>,
    /// From when the operators have had time to repair the bucket, and to reach it again.
    calm_from: Millis,
    damaged_at: Option<Millis>,
    writes_seen: usize,
}

#[derive(Default)]
struct Set {
    /// The key behind each kid.
    keys: BTreeMap<String, String>,
    /// When it first had each kid.
    since: BTreeMap<String, Millis>,
    /// Until when tokens need each kid.
    owed: BTreeMap<String, Millis>,
    /// The kids that left it while a part had them as revoked.
    struck: BTreeSet<String>,
}

#[derive(Default)]
struct Member {
    /// Since when its profile has named the store without a break.
    since: Option<Millis>,
    /// The ConfigMaps that its profile tells verifiers to read.
    offered: Vec<Place>,
    /// Whether it wrote its part as the run began.
    is_founder: bool,
}

impl Issuer {
    pub(crate) fn note_damage(&mut self, now: Millis) {
        self.damaged_at = Some(now);
        self.note_trouble(now + MINUTE);
        self.sets.entry(None).or_default().keys = keys_of(self.objects.text(SET));
    }

    /// A roster that was replayed or missed is put right by the next one.
    pub(crate) fn note_trouble(&mut self, end: Millis) {
        self.calm_from = self.calm_from.max(end + MINUTE + RECOVERY);
    }

    /// The sets, beside a cluster's own ConfigMaps, that are to have a key made at this time.
    fn sets_for(&self, cluster: usize, made_at: Millis) -> Vec<Option<(usize, Place)>> {
        let has_been_member = |it: &Member| it.since.is_some_and(|since| since <= made_at);
        if !self.members.get(&cluster).is_some_and(has_been_member) {
            return Vec::new();
        }
        let others =
            self.members.iter().filter(|(index, it)| **index != cluster && has_been_member(it));
        let maps = others
            .flat_map(|(index, it)| it.offered.iter().map(|place| Some((*index, place.clone()))));
        [None].into_iter().chain(maps).collect()
    }

    /// Notes what a set has now, and says what that breaks.
    fn change(
        &mut self,
        place: Option<(usize, Place)>,
        keys: BTreeMap<String, String>,
        is_plain: bool,
        now: Millis,
    ) -> Option<(Promise, String)> {
        let (what, set) = (describe(&place), self.sets.entry(place).or_default());
        let before = std::mem::replace(&mut set.keys, keys);
        for kid in set.keys.keys() {
            set.since.entry(kid.clone()).or_insert(if before.is_empty() { 0 } else { now });
            if set.struck.contains(kid) && !before.contains_key(kid) {
                return Some((
                    Promise::P3,
                    format!("{kid} is revoked, and has come back to {what}"),
                ));
            }
        }
        for (kid, key) in before.iter().filter(|(kid, _)| !set.keys.contains_key(*kid)) {
            // Damage takes keys out too, perhaps before this cluster has heard of the revocation.
            let is_struck = is_plain && self.revoked_since.contains_key(kid);
            set.struck.extend(is_struck.then(|| kid.clone()));
            if let Some(until) =
                set.owed.get(kid).filter(|it| **it > now && !self.doomed.contains(key))
            {
                return Some((
                    Promise::P2,
                    format!("{what} lacks {kid}, whose token lives until {}", show(*until)),
                ));
            }
        }
        None
    }

    fn part(&self, cluster: usize) -> Value {
        let text = self.objects.text(&format!("{TEAM}/api/parts/{}.json", CLUSTERS[cluster]));
        serde_json::from_str::<Value>(text.unwrap_or_default()).unwrap_or_default()["record"].take()
    }
}

impl Sim {
    /// After a commit, or with `is_restored` after etcd has gone back.
    pub(super) fn note_membership(&mut self, is_restored: bool) {
        let Some(membership) = &self.membership else { return };
        let (mut issuer, profile) = (membership.issuer.borrow_mut(), &self.manifests.profiles[0]);
        let by_rings = self.manifests.rings.iter().flat_map(|ring| &ring.revoke);
        issuer.doomed.extend(by_rings.chain(&profile.revoke).map(|it| it.key.clone()));
        let member = issuer.members.entry(membership.index).or_default();
        let since = member.since.filter(|_| !is_restored).unwrap_or(self.now);
        member.since = (profile.has_store && !profile.is_deleted).then_some(since);
        if is_restored {
            issuer.sets.retain(|place, _| place.as_ref().is_none_or(|it| it.0 != membership.index));
        }
    }

    pub(super) fn note_offered(&mut self) {
        let Some(membership) = &self.membership else { return };
        let offered = self.offered_sets(0).into_iter().filter(|place| place.namespace == TEAM);
        membership.issuer.borrow_mut().members.entry(membership.index).or_default().offered =
            offered.collect();
    }

    /// A write of a ConfigMap. `is_plain` if an operator has replaced one that was there.
    pub(super) fn check_peers_keys(
        &mut self,
        place: &Place,
        jwks: &BTreeMap<String, Value>,
        is_plain: bool,
    ) {
        let Some(membership) = self.membership.as_ref().filter(|_| place.namespace == TEAM) else {
            return;
        };
        let names = jwks.iter().map(|(kid, jwk)| (kid.clone(), published::name(jwk).to_owned()));
        let foreign: BTreeMap<_, _> =
            names.filter(|(_, it)| !self.oracle.keys.contains_key(it)).collect();
        let is_forged = foreign.contains_key("forged");
        let place = Some((membership.index, place.clone()));
        let broken = membership.issuer.borrow_mut().change(place, foreign, is_plain, self.now);
        if let Some((promise, what)) = broken.filter(|_| is_plain) {
            self.breach(promise, what);
        } else if is_forged {
            self.breach(Promise::P7, "a key has come from the bucket into a ConfigMap".into());
        }
    }

    /// After a call of an operator to the bucket.
    pub(crate) fn check_bucket(&mut self, who: Who) {
        let issuer = self.membership().issuer.clone();
        let mut issuer = issuer.borrow_mut();
        let seen = issuer.writes_seen;
        issuer.writes_seen = issuer.objects.written.len();
        let written = issuer.objects.written[seen..].to_vec();
        for (name, object) in written {
            let text = String::from_utf8(object.bytes).unwrap();
            self.oracle.writes += u64::from(!name.starts_with('.'));
            self.count("objects written");
            if !name.starts_with('.') && !name.starts_with("team/api/") || self.has_a_secret(&text)
            {
                self.breach(Promise::P7, format!("{who} writes {name}"));
            }
            if name.contains("/parts/") && self.now < SECOND {
                issuer.members.entry(self.membership().index).or_default().is_founder = true;
            }
            let part: Value = serde_json::from_str(&text).unwrap();
            for item in part["record"]["revoked"].as_array().into_iter().flatten() {
                issuer
                    .revoked_since
                    .entry(item["kid"].as_str().unwrap().into())
                    .or_insert(self.now);
            }
        }
        let keys = keys_of(issuer.objects.text(SET));
        if issuer.sets.get(&None).is_none_or(|set| set.keys != keys) {
            let names: Vec<_> =
                keys.values().map(|it| format!("{:.10}", self.oracle.describe(it))).collect();
            self.note(format_args!("{who}: the store has {}", names.join(", ")));
            // Whoever can write the bucket can do as much to its readers directly.
            let is_damaged = issuer
                .damaged_at
                .is_some_and(|at| self.now < at + 2 * MINUTE || self.now < issuer.calm_from);
            if let Some((promise, what)) =
                issuer.change(None, keys, true, self.now).filter(|_| !is_damaged)
            {
                self.breach(promise, what);
            }
        }
    }

    /// P2: each set that has a new token's kid keeps it. A cluster that cannot reach the store may
    /// take up a key that its part has given up, if it has no other. The others have only its word.
    pub(super) fn note_issuers_debt(&mut self, kid: &str, key: &str, until: Millis) {
        let Some(membership) = &self.membership else { return };
        let mut issuer = membership.issuer.borrow_mut();
        let lacks_it = |part: Value| {
            part["keys"].as_array().is_some_and(|keys| keys.iter().all(|it| it["kid"] != kid))
        };
        if self.has(&Fault::StoreCut) && lacks_it(issuer.part(membership.index)) {
            return;
        }
        for place in issuer.sets_for(membership.index, self.oracle.keys[key].made_at) {
            if let Some(set) = issuer.sets.get_mut(&place).filter(|it| it.keys.contains_key(kid)) {
                set.owed.entry(kid.into()).and_modify(|it| *it = until.max(*it)).or_insert(until);
            }
        }
    }

    /// P1: why a verifier of the store or of a peer, `lag` behind, may lack this key.
    pub(super) fn issuers_objection(
        &mut self,
        kid: &str,
        key: &Key,
        lag: Millis,
    ) -> Option<String> {
        let membership = self.membership.as_ref()?;
        let issuer = membership.issuer.borrow();
        let places = issuer.sets_for(membership.index, key.made_at);
        // A cluster that joins is known to the others only once it reaches the store.
        let is_known = |place: &&Option<(usize, Place)>| {
            let member = place.as_ref().map(|it| &issuer.members[&it.0]);
            member.is_none_or(|it| it.since == Some(0) && it.is_founder)
        };
        let lacking = places.iter().filter(is_known).find(|place| {
            let since = issuer.sets.get(place).and_then(|set| set.since.get(kid));
            let wait = lag + if place.is_none() { MAX_AGE * SECOND } else { 0 };
            since.is_none_or(|since| *since > 0 && self.now < since + wait)
        });
        let objection = lacking
            .map(|place| format!("{} has not had it for {}s", describe(place), lag / SECOND));
        drop(issuer);
        if places.len() > 1 && objection.is_none() {
            self.count("handovers to a key that every peer has");
        }
        objection
    }

    /// Whether every cluster and the bucket have been well for long enough.
    pub(crate) fn is_issuer_calm(&self, at: Millis) -> bool {
        self.membership.as_ref().is_none_or(|it| it.issuer.borrow().calm_from <= at)
            && self.peers.iter().chain([self]).all(|sim| sim.is_calm(at))
    }

    /// P3: a revocation is in its cluster's part within two seconds, and holds everywhere within ten.
    pub(crate) fn check_issuer(&mut self) {
        let since = self.now.saturating_sub(10 * SECOND);
        if self.membership.as_ref().is_some_and(|it| it.index == 0) && self.is_issuer_calm(since) {
            self.find_late_revocation(since)
                .into_iter()
                .for_each(|it| self.breach(Promise::P3, it));
        }
    }

    fn find_late_revocation(&self, since: Millis) -> Option<String> {
        let issuer = self.membership().issuer.borrow();
        let is_settled = |it: &Member| it.since.is_some_and(|at| at + 10 * SECOND <= since);
        for sim in self.peers.iter().chain([self]) {
            let (index, part) = (sim.membership().index, issuer.part(sim.membership().index));
            // Anyone who can write the bucket can put back a part that its cluster has removed.
            if issuer.damaged_at.is_some() && issuer.members[&index].since.is_none() {
                continue;
            }
            let kids =
                part["keys"].as_array().into_iter().flatten().filter(|it| it["owner"].is_null());
            for kid in kids.map(|key| key["kid"].as_str().unwrap().to_owned()) {
                let key = sim
                    .oracle
                    .kids
                    .get(&(0, kid.clone()))
                    .and_then(|it| sim.oracle.keys.get(&it.0));
                if key.and_then(|it| it.revoked_at).is_some_and(|at| at + 2 * SECOND < self.now) {
                    return Some(format!(
                        "{kid} is revoked, and is still in the part of {}",
                        CLUSTERS[index]
                    ));
                }
            }
        }
        if !issuer.members.values().all(is_settled) {
            return None;
        }
        let offered = issuer
            .members
            .iter()
            .flat_map(|(at, it)| it.offered.iter().map(|place| Some((*at, place.clone()))));
        let places: Vec<_> = offered.chain([None]).collect();
        let is_listed = |kid: &str| {
            issuer.members.keys().any(|it| issuer.part(*it)["revoked"].to_string().contains(kid))
        };
        for (kid, _) in issuer.revoked_since.iter().filter(|(_, at)| **at < since) {
            let has_it = |place: &&Option<_>| {
                issuer.sets.get(*place).is_some_and(|it| it.keys.contains_key(kid))
            };
            let signs = |sim: &&Sim| {
                let kids = sim.oracle.kids_in(&sim.manifests.profiles[0].config_map());
                kids.iter().any(|(known, key)| {
                    known == kid
                        && sim.oracle.keys.get(key).is_some_and(|it| it.state < State::Expired)
                })
            };
            let place = places.iter().find(has_it).map(describe);
            let place = place.or_else(|| {
                self.peers.iter().chain([self]).find(signs).map(|_| "its own cluster".into())
            });
            if let Some(place) = place.filter(|_| is_listed(kid)) {
                return Some(format!("{kid} is revoked, and is still in {place}"));
            }
        }
        None
    }

    /// P6 and P8: in the end every cluster is well, and has the store's own bytes.
    pub(super) fn find_issuers_disorder(&self) -> Result<(), (Promise, String)> {
        let Some(membership) = &self.membership else { return Ok(()) };
        for sim in self.peers.iter().chain([self]) {
            let name = CLUSTERS[sim.membership().index];
            let store = sim.server.get(&Resource::JWKSStore.at("", STORE)).unwrap();
            let conditions = store["status"]["conditions"].as_array().into_iter().flatten();
            let states: Vec<String> =
                conditions.map(|it| format!("{} {}", it["reason"], it["message"])).collect();
            if !matches!(&states[..], [only] if only.contains("Available")) {
                return Err((Promise::P8, format!("the store of {name} says {states:?}")));
            }
            let map = sim.server.get(&sim.manifests.profiles[0].config_map());
            if map.and_then(|it| it["data"]["jwks.json"].as_str())
                != membership.issuer.borrow().objects.text(SET)
            {
                return Err((
                    Promise::P6,
                    format!("the store differs from the ConfigMap of {name}"),
                ));
            }
        }
        Ok(())
    }
}

fn keys_of(set: Option<&str>) -> BTreeMap<String, String> {
    let set: Value = serde_json::from_str(set.unwrap_or_default()).unwrap_or_default();
    let keys = set["keys"].as_array().into_iter().flatten();
    keys.map(|jwk| (jwk["kid"].as_str().unwrap().into(), published::name(jwk).into())).collect()
}

fn describe(place: &Option<(usize, Place)>) -> String {
    place
        .as_ref()
        .map_or("the store".into(), |(cluster, place)| format!("{place} of {}", CLUSTERS[*cluster]))
}
