//! What must hold whenever the operator is up and has nothing left to do.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_keys::{
    Algorithm, Duration, ObjectRef, Record, Wake, jwks,
    ledger::{Ledger, State, Version},
    lifecycle::RingKey,
    profile::History,
};
use rand::Rng;

use super::{Promise, accepts_next, allows, is_revoked};
use crate::{
    build::MARGINS,
    sim::{
        Fault, Operator, Sim, TASKS,
        store::{BOTH, ConfigMap, Life, Store},
    },
};

impl Sim {
    pub(in crate::sim) fn check_settled(&mut self) {
        let store = self.store.clone();
        for (name, map) in store.maps.iter() {
            if !self.is_denied(name) {
                self.check_map(name, &map.value);
            }
        }
        for ring in BOTH {
            self.check_export(&store, ring);
            let object = &store.objects[ring];
            let ends_at = store.ledger(ring).and_then(|ledger| ledger.ends_at);
            let has_ended = ends_at.is_some_and(|end| end <= self.now + MARGINS.clock_skew);
            // "The user can opt out with `standby: false`, `rotate: false` or `expireAfter`."
            let has_expired = has_ended && object.spec.expire_after.is_some();
            if object.life == Life::Present && !object.is_broken && !has_expired {
                for key in &object.spec.keys {
                    if let Err(what) = self.check_supply(&store, ring, key) {
                        self.breach(
                            Promise::P4,
                            format!("the key {} of ring {ring} {what}", key.name),
                        );
                    }
                }
            }
        }
        if self.rng.random_ratio(1, 4) {
            self.check_replica();
        }
    }

    fn check_map(&mut self, name: &ObjectRef, map: &ConfigMap) {
        if let Some(id) = map.kids.keys().find(|id| is_revoked(&self.store, id)) {
            self.breach(Promise::P3, format!("{id} is revoked and still in {name}"));
        }
        // The bytes follow from the keys alone.
        let mut keys: Vec<_> = map.kids.iter().map(|(id, kid)| (kid, id)).collect();
        keys.sort();
        let set = &map.files[jwks::JWKS];
        let keys = keys.into_iter().map(|(kid, id)| {
            let x = URL_SAFE_NO_PAD.encode(format!("{id:<32}"));
            match set.contains(&format!(r#""y":"{x}""#)) {
                true => format!(
                    r#"{{"alg":"ES256","crv":"P-256","kid":"{kid}","kty":"EC","use":"sig","x":"{x}","y":"{x}"}}"#
                ),
                false => format!(
                    r#"{{"alg":"EdDSA","crv":"Ed25519","kid":"{kid}","kty":"OKP","use":"sig","x":"{x}"}}"#
                ),
            }
        });
        if *set != format!(r#"{{"keys":[{}]}}"#, keys.collect::<Vec<_>>().join(",")) {
            self.breach(Promise::P6, format!("{name} is not canonical: {set}"));
        }
    }

    fn check_supply(&mut self, store: &Store, ring: usize, key: &RingKey) -> Result<(), String> {
        let spec = &store.objects[ring].spec;
        let ledger = store.ledger(ring).ok_or("has no ledger")?;
        let versions = || ledger.versions.iter().filter(|version| version.key.name == key.name);
        let valid = || versions().filter(|version| version.state == State::Valid);
        let is_stuck = self.has(&Fault::BackendDown) && spec.provider == "vault";
        let active: Vec<&Version> =
            valid().filter(|version| version.valid_from.is_some()).collect();
        let [active] = active[..] else {
            let is_given_up = !key.rotate
                && (key.imported || versions().any(|version| version.state == State::Revoked));
            let is_excused = valid().count() == 0 && (is_stuck || is_given_up);
            return is_excused.then_some(()).ok_or(format!("has {} active versions", active.len()));
        };
        if spec.standby && key.rotate && !is_stuck && valid().count() < 2 {
            return Err("has no standby".into());
        }
        if self.faults.keys().any(|fault| matches!(fault, Fault::Denied(_))) {
            return Ok(());
        }
        let is_doomed = |version: &Version| self.oracle.doomed.contains(&version.key.id);
        for profile in BOTH {
            for version in valid().filter(|v| allows(store, profile, ring, v) && !is_doomed(v)) {
                let id = &version.key.id;
                let mut maps = store.maps_of(profile).map(|(_, map)| map).peekable();
                let is_published =
                    maps.peek().is_some() && maps.all(|map| map.kids.contains_key(id));
                if version.algorithm() != Algorithm::Hs256 && !is_published {
                    return Err(format!("has {id}, which profile {profile} does not publish"));
                }
                if version == active && self.oracle.signing[profile][0].is_none() {
                    return Err(format!("is active, and profile {profile} cannot sign"));
                }
            }
        }
        self.check_schedule(store, ring, key, active)
    }

    /// A rotation that nothing has stood in the way of for longer than `publishAhead` has happened.
    fn check_schedule(
        &self,
        store: &Store,
        ring: usize,
        key: &RingKey,
        active: &Version,
    ) -> Result<(), String> {
        let spec = &store.objects[ring].spec;
        let is_refused = BOTH.into_iter().any(|profile| {
            store.profiles[profile].rings.contains(&ring)
                && spec.keys.iter().any(|key| !accepts_next(store, profile, spec, &key.name))
        });
        let has_dropped =
            store.ledger(ring).iter().flat_map(|ledger| &ledger.versions).any(|version| {
                version.state == State::Valid && self.oracle.doomed.contains(&version.key.id)
            });
        let is_free =
            !has_dropped && key.rotate && !spec.suspend && !is_refused && self.faults.is_empty();
        let due = self.oracle.keys[&active.key.id].activated_at.zip(spec.every.finite());
        let last_write = self.oracle.timeline.back().map(|(at, _)| *at);
        let due = due.map(|(since, every)| since + every).filter(|_| is_free);
        match due.filter(|due| {
            last_write.max(Some(*due))
                < Some(self.now - (spec.publish_ahead + Duration::seconds(600)))
        }) {
            Some(due) => Err(format!("has been due to rotate since {due}")),
            None => Ok(()),
        }
    }

    /// A replica that starts from the stored bytes, before any timer is due, writes nothing and
    /// signs with the same key.
    fn check_replica(&mut self) {
        self.count("restarts in a settled cluster");
        let mut view = self.store.clone();
        for stored in view.ledgers.iter_mut().flatten() {
            stored.value = Ledger::decode(&stored.value.encode()).unwrap().into();
        }
        for stored in view.histories.iter_mut().flatten() {
            stored.value = History::decode(&stored.value.encode()).unwrap().into();
        }
        for profile in BOTH.into_iter().filter(|profile| view.profiles[*profile].exists) {
            let (selection, mut wake) =
                (view.select(profile), Wake::new(self.now + MARGINS.clock_skew));
            let keys =
                view.history(profile).map(|it| selection.signing_keys(it, MARGINS, &mut wake));
            let id = keys.iter().flatten().next().map(|key| &key.candidate.version.key.id);
            if id != self.oracle.signing[profile][0].as_ref() {
                self.breach(
                    Promise::P6,
                    format!("a replica signs for profile {profile} with {id:?}"),
                );
            }
        }
        let mut replica = Operator { clock_ahead: self.leader.clock_ahead, ..Operator::default() };
        for task in TASKS {
            let writes = self.writes;
            let result = self.pass(task, &mut replica, &mut view);
            if self.writes != writes || result.is_err() {
                return self.breach(Promise::P6, format!("{task:?} writes in a settled cluster"));
            }
        }
    }
}
