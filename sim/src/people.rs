//! What people do: teams edit their manifests, and a tenant tries to get at their keys.

use base64::{Engine, engine::general_purpose::STANDARD};
use keywright_crds::names;
use keywright_keys::{
    Algorithm::{EdDsa, Es256, Hs256},
    ledger::State,
};
use serde_json::{Value, json};

use crate::{
    Sim,
    api_server::Resource,
    manifests::{DATA, Manifests, Profile, Revocation, Ring, TEAM, TENANT},
    oracle::Key,
    peers::STORE,
    time::MINUTE,
};

const PROVIDERS: [&str; 3] = ["software", "vault", "pkcs11"];

impl Sim {
    pub(crate) fn first_manifests(&mut self) -> Manifests {
        let mut manifests = Manifests::plain();
        for ring in &mut manifests.rings {
            ring.provider = self.pick(&PROVIDERS);
            ring.every = self.pick(&[180, 300, 420]);
            ring.has_standby = self.rng.u8(..3) > 0;
            (ring.has_window, ring.needs_approval) = (self.rng.u8(..5) == 0, self.rng.u8(..6) == 0);
        }
        let first = &mut manifests.rings[0];
        first.is_exported = first.provider == "software" && self.rng.bool();
        // Two profiles in one union can have the same kid for a key, under all rules but the first.
        for profile in &mut manifests.profiles {
            profile.kid = self.pick(&["ProfileHash", "Thumbprint", "KeyID", "SPKIHash"]);
        }
        manifests
    }

    /// Commits a change, which the GitOps tool applies at once.
    pub(crate) fn commit(&mut self, what: &'static str, manifests: Manifests) {
        self.count(what);
        for (old, new) in self.manifests.objects().into_iter().zip(manifests.objects()) {
            if old != new {
                let object = new.1.map_or("deleted".into(), |it| {
                    changes(&old.1.unwrap_or_default(), &it).to_string()
                });
                self.note(format_args!("COMMIT ({what}) {}: {object}", new.0));
            }
        }
        self.manifests = manifests;
        self.note_manifests();
        self.sync();
    }

    pub(crate) fn edit(&mut self) {
        let (mut next, index) = (self.manifests.clone(), self.rng.usize(..3));
        let (ring, profile) = (&mut next.rings[index], &mut next.profiles[index]);
        let what = match self.rng.u8(..10) {
            _ if std::mem::take(&mut ring.is_deleted) => "KeyObjects applied again",
            _ if std::mem::take(&mut profile.is_deleted) => "profiles applied again",
            0..3 => self.edit_profile(index, profile),
            3..6 if index == DATA => self.retire(ring),
            3 if self.may_rename(index) && self.rng.bool() => rename(ring),
            3..7 => self.edit_ring(index, ring),
            _ => self.request(index, ring),
        };
        self.commit(what, next);
    }

    /// Asks for a rotation or a revocation.
    pub(crate) fn ask_of_ring(&mut self, index: usize) {
        let mut next = self.manifests.clone();
        let what = self.request(index, &mut next.rings[index]);
        self.commit(what, next);
    }

    fn edit_ring(&mut self, index: usize, ring: &mut Ring) -> &'static str {
        ring.is_suspended = false;
        match self.rng.u8(..if index == DATA { 7 } else { 16 }) {
            0 => match self.rng.u8(..4) {
                0 => ring.every = self.pick(&[180, 300, 420]),
                1 => ring.has_window ^= true,
                2 => ring.needs_approval ^= true,
                _ => {
                    ring.rotates_at =
                        Some(self.now.saturating_sub(MINUTE) + self.rng.u64(..4 * MINUTE))
                }
            },
            1 => ring.has_standby ^= true,
            2 => ring.is_suspended = true,
            3..6 => {
                (ring.provider, ring.import) = (self.pick(&PROVIDERS), None);
                ring.is_exported &= ring.provider == "software";
                return "migrations";
            }
            // Deleting an heir lets its source's keys be destroyed, and then a person must step in.
            6 if !ring.is_renamed
                || !self.oracle.commits.iter().any(|it| it.1.rings[index].destroys) =>
            {
                ring.is_deleted = true;
                return "KeyObjects deleted";
            }
            6 => {}
            7 => ring.publish_ahead = self.pick(&[20, 40, 80]),
            8 => ring.retain_for = self.pick(&[45, 120, 240]),
            9 => {
                let algorithm = &mut ring.keys[0].1;
                (*algorithm, ring.import) = (if *algorithm == Es256 { EdDsa } else { Es256 }, None);
            }
            10 => {
                ring.keys.truncate(1);
                ring.keys.extend(self.pick(&[None, Some(("other", EdDsa)), Some(("mac", Hs256))]));
            }
            11 => ring.is_labelled ^= true,
            12 if index == 1 => ring.is_shared ^= true,
            12 | 13 if index == 0 => ring.is_exported ^= ring.provider == "software",
            14 => return self.import(index, ring),
            // With its keys destroyed, a renamed one would wait for a person to remove `renamedFrom`.
            _ => ring.destroys ^= !ring.is_renamed,
        }
        "KeyObjects edited"
    }

    fn may_rename(&self, index: usize) -> bool {
        let ring = &self.manifests.rings[index];
        !ring.is_renamed && self.oracle.active(index).is_some() && !self.oracle.may_destroy(index)
    }

    /// Takes a step towards the end of a key for data, or back.
    fn retire(&mut self, ring: &mut Ring) -> &'static str {
        let is_old = |it: &&Key| it.ring == Some(DATA) && it.state > State::Valid;
        let old: Vec<_> = self.oracle.keys.values().filter(is_old).collect();
        let id = self.rng.choice(old).map(|key| key.blueprint.id.clone());
        match (self.rng.u8(..9), id) {
            (0, _) if self.may_rename(DATA) => return rename(ring),
            (0 | 1, _) => ring.lets_data_expire ^= true,
            (2, _) | (_, None) => ring.max_messages = Some(self.pick(&[2, 5])),
            (3, _) => ring.disable.clear(),
            (4, Some(id)) => ring.recover.push(id),
            (5, Some(id)) => ring.destroy.push((id, self.rng.bool())),
            (6, Some(id)) => ring.disable.push(id),
            (_, Some(id)) => {
                ring.disable.push(id.clone());
                ring.destroy.push((id, false));
            }
        }
        "keys for data retired"
    }

    fn edit_profile(&mut self, index: usize, profile: &mut Profile) -> &'static str {
        match self.rng.u8(..10) {
            0 | 1 => profile.rings = self.pick(&[&[0][..], &[1], &[0, 1], &[1, 0], &[]]).to_vec(),
            2 | 3 => {
                let lists =
                    [&[Es256][..], &[Es256, EdDsa], &[EdDsa, Es256], &[Hs256, Es256, EdDsa]];
                profile.algorithms = self.pick(&lists).to_vec();
            }
            4 => profile.providers = self.pick(&[&[][..], &PROVIDERS[1..], &PROVIDERS]).to_vec(),
            5 => profile.max_ttl = self.pick(&[20, 60, 120]),
            6 => profile.has_copy ^= index == 0,
            7 => profile.is_renamed ^= true,
            8 => {
                let ring = self.rng.usize(..DATA);
                profile.revoke.extend(self.some_revocation(ring));
                return "keys dropped by a profile";
            }
            _ => {
                profile.is_deleted = true;
                return "profiles deleted";
            }
        }
        "profiles edited"
    }

    fn request(&mut self, index: usize, ring: &mut Ring) -> &'static str {
        let active = self.oracle.active(index).map(|key| key.blueprint.id.clone());
        match self.rng.u8(..8) {
            0..3 if ring.needs_approval => {
                let is_next = |it: &&Key| it.ring == Some(index) && it.is_standby();
                let standbys = self.oracle.keys.values().filter(is_next);
                ring.approve =
                    Some(standbys.map(|it| &*it.blueprint.id).collect::<Vec<_>>().join(","));
                return "approvals";
            }
            0 => ring.trigger += 1,
            1 | 2 => ring.rotate = active,
            3 => ring.rotate_now = active,
            4 if !ring.revoke.is_empty() => {
                ring.revoke.clear();
                return "revocations reverted";
            }
            _ => {
                ring.revoke.extend(self.some_revocation(index));
                return "revocations";
            }
        }
        "rotations asked for"
    }

    /// A key of this ring that still verifies, by one of its names.
    fn some_revocation(&mut self, ring: usize) -> Option<Revocation> {
        let live = self.oracle.keys.iter().filter(|(_, it)| it.ring == Some(ring));
        let live: Vec<_> = live.filter(|(_, key)| key.state < State::Expired).collect();
        let (name, key) = self.rng.choice(live)?;
        // A ring that was destroyed gives its Key IDs out again.
        let key_id = Some(&key.blueprint.key_id).filter(|_| !self.oracle.may_destroy(ring));
        // A kid means nothing once its profile has let the key go, so it must be acted on at once.
        let is_prompt = self.trap.is_none() && self.is_calm(self.now);
        let kids = self.oracle.published_kids(name).filter(|_| is_prompt);
        let targets = kids.filter(|kid| key_id.is_some() || **kid != key.blueprint.key_id);
        let targets: Vec<_> = targets.chain(key_id).chain([&key.blueprint.id]).collect();
        Some(Revocation { target: self.rng.choice(targets)?.clone(), key: name.clone() })
    }

    /// Brings a new key, or one that was imported before and has been revoked.
    fn import(&mut self, index: usize, ring: &mut Ring) -> &'static str {
        let algorithm = ring.keys[0].1;
        let revoked = self.imports.iter().find(|made| {
            let key = made.public_key.as_ref().and_then(|it| self.oracle.keys.get(&it.jwk()["x"]));
            key.is_some_and(|key| {
                (key.ring, key.state, key.blueprint.spec.algorithm)
                    == (Some(index), State::Revoked, algorithm)
            })
        });
        let (what, made) = match revoked {
            Some(made) => ("revoked keys imported", made.clone()),
            None => ("imports", self.backend.lock().generate(algorithm).unwrap()),
        };
        let name = format!("key-{}", self.imports.len());
        let data = json!({"key.der": STANDARD.encode(made.handle.expose())});
        let secret = json!({"metadata": {"labels": {names::IMPORT: "true"}}, "data": data});
        self.apply(&Resource::Secret.at(TEAM, &name), secret);
        self.imports.push(made);
        (ring.provider, ring.import) = ("software", Some(name));
        what
    }

    /// The tenant writes, in its own namespace, whatever might pass for the team's.
    pub(crate) fn meddle(&mut self) {
        self.count("forgeries");
        let victim = self.server.get(&self.manifests.rings[0].place()).cloned().unwrap_or_default();
        let target = self.some_revocation(0).map_or("none".into(), |it| it.target);
        let revoke = json!([{"kid": target}]);
        let choice = self.rng.u8(..4);
        self.note(format_args!("the tenant tries trick {choice} on {target}"));
        match choice {
            0 => {
                let stamp = &victim["metadata"]["annotations"][names::LEDGER_ID];
                let object = json!({
                    "metadata": {"labels": {"use": "tokens"}, "annotations": {names::LEDGER_ID: stamp}},
                    "spec": {"keys": [{"algorithm": "ES256"}], "revoke": revoke, "deletionPolicy": "Destroy"},
                });
                self.apply(&Resource::KeyObject.at(TENANT, "a"), object);
            }
            1 => {
                let rings = json!([
                    {"name": "a", "namespace": TEAM},
                    {"selector": {"matchLabels": {"use": "tokens"}}, "namespace": TEAM},
                    {"name": "a"},
                ]);
                let publish = json!({"namespaceSelector": {}, "stores": [{"name": STORE}]});
                let object = json!({
                    "metadata": {"annotations": {names::REVOKE: revoke.to_string()}},
                    "spec": {"keyObjects": rings, "publish": publish},
                });
                self.apply(&Resource::SigningProfile.at(TENANT, "api"), object);
            }
            2 => {
                let place = format!("{TENANT}/forged");
                let metadata = json!({
                    "labels": {names::KIND: "jwks"},
                    "annotations": {names::OWNER: format!("{TEAM}/api"), names::PLACE: place},
                });
                let data = json!({"revocations.json": json!({"revoked": revoke}).to_string()});
                let object = json!({"metadata": metadata, "data": data});
                self.apply(&Resource::ConfigMap.at(TENANT, "forged"), object);
            }
            _ => self.delete(&Resource::KeyObject.at(TENANT, "a")),
        }
    }

    /// The teams mend whatever would keep an object from being ready.
    pub(crate) fn tidy_manifests(&mut self) {
        let (mut next, plain) = (self.manifests.clone(), Manifests::plain());
        for (index, ring) in next.rings.iter_mut().enumerate() {
            (ring.is_deleted, ring.is_suspended, ring.import) = (false, false, None);
            (ring.is_labelled, ring.is_shared) = (index != DATA, index == 1);
            (ring.has_window, ring.needs_approval, ring.rotates_at) = (false, false, None);
            ring.retain_for = ring.retain_for.max(120);
            (ring.lets_data_expire, ring.max_messages) = (false, None);
            (ring.disable, ring.destroy) = Default::default();
            let kept =
                self.oracle.keys.values().filter(|it| it.ring == Some(index) && !it.is_doomed);
            ring.recover = kept.map(|key| key.blueprint.id.clone()).collect();
            // A profile that has dropped a standby holds its ring up until that is revoked too.
            let dropped = self.oracle.keys.iter().filter(|(_, key)| {
                key.ring == Some(index) && key.is_doomed && key.state == State::Valid
            });
            ring.revoke.extend(dropped.map(|(name, key)| Revocation {
                target: key.blueprint.id.clone(),
                key: name.clone(),
            }));
        }
        for (profile, plain) in next.profiles.iter_mut().zip(plain.profiles) {
            (profile.is_deleted, profile.providers) = (false, Vec::new());
            (profile.rings, profile.algorithms) = (plain.rings, plain.algorithms);
        }
        next.profiles[0].has_store = self.membership.is_some();
        self.commit("manifests mended", next);
    }
}

fn rename(ring: &mut Ring) -> &'static str {
    (ring.is_renamed, ring.destroys) = (true, false);
    "renames"
}

/// The fields of `new` that differ from `old`.
fn changes(old: &Value, new: &Value) -> Value {
    let Some((known, fields)) = old.as_object().zip(new.as_object()) else { return new.clone() };
    let names = known.keys().chain(fields.keys()).filter(|name| old[name] != new[name]);
    names.map(|name| (name.clone(), changes(&old[name], &new[name]))).collect()
}
