//! What people do to the manifests.

use std::{collections::BTreeSet, rc::Rc};

use keywright_keys::{
    Algorithm::{EdDsa, Es256, Hs256, Oct},
    Duration, KidRule, ObjectRef, Period, RevocationReason, RevokeRequest,
    ledger::State,
    lifecycle::{Requests, RingSpec},
    profile::Sharing,
};
use rand::{Rng, rngs::StdRng};

use super::{
    Sim, TASKS,
    store::{Applied, BOTH, ELSEWHERE, KeyObject, Life, Profile, Store},
};
use crate::build;

/// One ring in the ledger and one in a remote backend; a profile beside them and one that is a guest.
pub fn first_manifests(rng: &mut StdRng, day: Duration) -> Store {
    let names = ["a", "b"].map(|name| ObjectRef::new("team", name));
    let objects = BOTH.map(|ring| {
        let mut spec = build::ring(&names[ring].name);
        move_to(&mut spec, ["software", "vault"][ring]);
        spec.standby = rng.random_ratio(2, 3);
        spec.export = (ring == 0 && rng.random()).then(|| "exported".into());
        spec.every = Period::Finite(times(day, 90));
        spec.keys[0].retain_for = Period::Finite(times(day, 7));
        Rc::new(KeyObject {
            life: Life::Present,
            spec,
            is_broken: false,
            sharing: Sharing { share_signing_with: vec!["*".into()], ..Sharing::default() },
            import: None,
            requests: Requests::default(),
            revokes: BTreeSet::new(),
        })
    });
    let profiles = [("team", "api"), ("gateway", "guest")].map(|(namespace, name)| {
        let mut spec = build::profile(&ObjectRef::new(namespace, name));
        let rules = [KidRule::ProfileHash, KidRule::Thumbprint, KidRule::KeyID, KidRule::SPKIHash];
        spec.kid = rules[rng.random_range(0..4)];
        let (rings, copy_to) = match namespace {
            "team" => (vec![0, 1], vec![ELSEWHERE.into()]),
            _ => (vec![1], Vec::new()),
        };
        Rc::new(Profile { exists: true, spec, rings, copy_to, revoke: Vec::new() })
    });
    Store {
        applied: BOTH.map(|ring| {
            Rc::new(Applied { spec: objects[ring].spec.clone(), revoked: BTreeSet::new() })
        }),
        ring_names: Rc::new(names),
        objects,
        profiles,
        ledgers: Default::default(),
        histories: Default::default(),
        archives: Default::default(),
        maps: Rc::default(),
        exports: Default::default(),
        old_ledgers: Default::default(),
        old_histories: Default::default(),
    }
}

impl Sim {
    pub(super) fn event(&mut self) {
        let index = self.pick(&BOTH);
        let (mut object, mut profile) =
            ((*self.store.objects[index]).clone(), (*self.store.profiles[index]).clone());
        let what = match self.rng.random_range(0..22) {
            0..7 => return self.fault(index),
            _ if object.life == Life::Gone => {
                object.life = Life::Present;
                "KeyObjects applied again"
            }
            _ if !profile.exists => {
                profile.exists = true;
                "profiles applied again"
            }
            7..10 => self.edit_profile(index, &mut profile),
            _ if object.life == Life::Destroying => return,
            10..15 => self.edit_ring(&mut object),
            20 | 21 => self.import(index, &mut object),
            _ => self.request(index, &mut object),
        };
        self.count(what);
        self.log(format_args!("EVENT {what} {index}\n    {object:?}\n    {profile:?}"));
        (self.store.objects[index], self.store.profiles[index]) = (object.into(), profile.into());
        self.changed();
        self.wake(&TASKS);
    }

    fn edit_ring(&mut self, object: &mut KeyObject) -> &'static str {
        let day = self.day;
        let (hours, days) = (Duration::hours, |count| times(day, count));
        let spec = &mut object.spec;
        let at = self.rng.random_range(0..spec.keys.len());
        // What stops a ring is undone by the next edit, so that most of a run is spent rotating.
        (spec.suspend, object.is_broken, spec.expire_after) = (false, false, None);
        match self.rng.random_range(0..19) {
            0 => {
                let every = [days(20), days(45), days(90)].map(Period::Finite);
                spec.every = self.pick(&[every[0], every[1], every[2], Period::Endless]);
            }
            1 => {
                spec.publish_ahead =
                    self.pick(&[Duration::seconds(600), hours(1), days(1) + hours(1)])
            }
            2 | 3 => {
                let period = self.pick(&[Duration::seconds(900), hours(2), days(7), days(30)]);
                spec.keys[at].retain_for = Period::Finite(period);
            }
            4 => spec.standby ^= true,
            5 | 6 => {
                move_to(spec, if spec.provider == "vault" { "software" } else { "vault" });
                return "migrations";
            }
            7 | 8 => {
                let algorithm = &mut spec.keys[at].spec.algorithm;
                *algorithm = match *algorithm {
                    Es256 => EdDsa,
                    EdDsa => Es256,
                    other => other,
                };
            }
            9..12 => {
                let (name, algorithm) =
                    self.pick(&[("main", Es256), ("alt", EdDsa), ("mac", Hs256), ("data", Oct)]);
                if spec.keys.len() > 1 || self.rng.random_ratio(1, 3) {
                    spec.keys.remove(at);
                }
                if spec.key(name).is_none() {
                    let mut key = build::key(name, algorithm);
                    if algorithm != Oct {
                        key.retain_for = Period::Finite(days(7));
                    }
                    spec.keys.push(key);
                }
            }
            12 => spec.keys[at].rotate = self.rng.random_ratio(1, 2),
            13 => (spec.suspend, object.is_broken) = self.pick(&[(true, false), (false, true)]),
            14 => {
                spec.expire_after = self.pick(&[None, Some(days(30)), Some(days(400))]);
                spec.delete_after = self.pick(&[None, Some(hours(1)), Some(days(7))]);
            }
            16 => spec.export = spec.export.is_none().then(|| "exported".into()),
            15 => {
                let (all, none) = (vec!["*".to_owned()], Vec::new());
                object.sharing.share_with = self.pick(&[all.clone(), none.clone()]);
                object.sharing.share_signing_with = self.pick(&[all.clone(), all, none]);
            }
            _ => {
                object.life = self.pick(&[Life::Gone, Life::Destroying]);
                return "KeyObjects deleted";
            }
        }
        "ring edits"
    }

    fn edit_profile(&mut self, index: usize, profile: &mut Profile) -> &'static str {
        let spec = &mut profile.spec;
        match self.rng.random_range(0..10) {
            0 | 1 => profile.rings = self.pick(&[&[0][..], &[1], &[0, 1], &[1, 0]]).to_vec(),
            2 | 3 => {
                let lists =
                    [&[Es256][..], &[Es256, EdDsa], &[EdDsa, Es256], &[Hs256, Es256, EdDsa]];
                spec.algorithms = self.pick(&lists).to_vec();
            }
            4 => {
                let list = self.pick(&[&[][..], &["vault"], &["vault", "software"]]);
                spec.providers = list.iter().map(|name| (*name).to_owned()).collect();
            }
            5 => {
                let seconds =
                    self.pick(&[None, Some(300), Some(7200), Some(self.day.as_millis() / 200)]);
                spec.max_ttl = seconds.map(Duration::seconds);
            }
            6 => profile.copy_to = self.pick(&[vec![], vec![ELSEWHERE.to_owned()]]),
            7 => spec.config_map = format!("{}-{}", spec.object.name, self.pick(&["jwks", "keys"])),
            8 => {
                let Some((id, kid)) = self.some_published(index) else { return "nothing" };
                self.oracle.asked_to_revoke(&id);
                profile.revoke = vec![RevokeRequest { kid, reason: RevocationReason::Superseded }];
                return "keys dropped by a profile";
            }
            _ => {
                profile.exists = false;
                return "profiles deleted";
            }
        }
        "profile edits"
    }

    fn request(&mut self, ring: usize, object: &mut KeyObject) -> &'static str {
        let Some(ledger) = self.store.ledgers[ring].clone() else { return "nothing" };
        let ledger = &ledger.value;
        let active = ledger.active(&object.spec.keys[0].name, self.now);
        let active = active.map(|version| version.key.id.clone());
        match self.rng.random_range(0..10) {
            0 | 1 => object.spec.trigger = self.new_id(),
            2 | 3 => object.requests.rotate = active,
            4 => object.requests.rotate_now = active,
            5 | 6 if !object.revokes.is_empty() => {
                object.requests.revoke.clear();
                object.revokes.clear();
                return "revocations reverted";
            }
            _ => {
                let live = ledger.versions.iter().filter(|version| version.state < State::Expired);
                let ids: Vec<String> =
                    live.map(|version| version.key.id.clone()).chain(active).collect();
                let by_kid = self.some_published(0).filter(|(id, _)| ids.contains(id));
                let (id, kid) = match by_kid {
                    Some(named) => named,
                    None if ids.is_empty() => return "nothing",
                    None => {
                        let id = self.pick(&ids);
                        (id.clone(), id)
                    }
                };
                self.oracle.asked_to_revoke(&id);
                object.revokes.insert(id);
                let reason = RevocationReason::Compromised;
                object.requests.revoke.push(RevokeRequest { kid, reason });
                return "revocations";
            }
        }
        "rotations asked for"
    }

    fn import(&mut self, ring: usize, object: &mut KeyObject) -> &'static str {
        let algorithm = object.spec.keys[0].spec.algorithm;
        if algorithm.is_symmetric() {
            return "nothing";
        }
        move_to(&mut object.spec, "software");
        object.spec.keys[0].imported = true;
        let kid = self.rng.random::<bool>().then(|| format!("own-{}", self.new_id()));
        let versions = self.store.ledger(ring).into_iter().flat_map(|ledger| &ledger.versions);
        let revoked = versions.rev().find(|it| {
            it.state == State::Revoked
                && it.public_key == build::import(&it.key.id, algorithm, None).public_key
        });
        let (id, what) = match revoked.map(|version| version.key.id.clone()) {
            Some(id) if self.rng.random() => (id, "revoked keys imported"),
            _ => (self.new_id(), "imports"),
        };
        object.import = Some(build::import(&id, algorithm, kid));
        what
    }

    /// The id and kid of a key, as someone who reads the JWKS finds them.
    fn some_published(&mut self, profile: usize) -> Option<(String, String)> {
        let spec = &self.store.profiles[profile].spec;
        let map = self.store.maps.get(&ObjectRef::new(&spec.object.namespace, &spec.config_map))?;
        let keys: Vec<_> = map.value.kids.clone().into_iter().collect();
        (!keys.is_empty()).then(|| self.pick(&keys))
    }
}

pub fn move_to(spec: &mut RingSpec, provider: &str) {
    spec.key_id = format!("{provider}:{}", spec.key_id.name()).parse().unwrap();
    spec.provider = provider.into();
}

fn times(duration: Duration, count: u64) -> Duration {
    Duration::millis(duration.as_millis() * count)
}
