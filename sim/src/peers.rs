//! A JWKSStore, and up to two more clusters that share it. Each of those is a simulation of its own,
//! with one KeyObject and the profile `team/api`, and takes its steps with the first.

use std::{cell::RefCell, rc::Rc};

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use keywright_crds::names::{self, DEFAULT_NAMESPACE as SYSTEM};
use keywright_keys::{
    Header, ObjectRef, Record, Site,
    ledger::{Handle, State},
    stores::Identity,
};
use keywright_providers::bucket::Object;
use serde_json::{Value, json};

use crate::{
    Sim,
    api_server::Resource,
    faults::Fault,
    manifests::{Revocation, TEAM},
    oracle::Issuer,
    time::{MINUTE, Millis, timestamp},
};

pub(crate) const CLUSTERS: [&str; 3] = ["eu", "us", "ap"];
pub(crate) const STORE: &str = "public";
/// In seconds.
pub(crate) const MAX_AGE: u64 = 10;
pub(crate) const SET: &str = "team/api/jwks.json";

/// A cluster's place among those that share a store.
pub(crate) struct Membership {
    pub index: usize,
    pub issuer: Rc<RefCell<Issuer>>,
}

impl Sim {
    /// Gives this cluster a store, with so many clusters in all. It comes before the first commit.
    pub(crate) fn federate(&mut self, count: usize) {
        let issuer = Rc::new(RefCell::new(Issuer::default()));
        let listed: Vec<usize> = (0..count).collect();
        self.join(0, &issuer, &listed);
        (1..count).for_each(|index| self.add_peer(index, &listed));
    }

    /// Starts another cluster, which believes those that are `listed`.
    pub(crate) fn add_peer(&mut self, index: usize, listed: &[usize]) {
        let mut peer = Sim::new(self.rng.u64(..), self.sabotage);
        peer.now = self.now;
        peer.server.count_uids_from(1_000_000 * index as u64);
        peer.install(false);
        peer.join(index, &self.membership().issuer, listed);
        let mut manifests = peer.manifests.clone();
        manifests.rings[0].every = self.pick(&[180, 300]);
        manifests.rings[1..].iter_mut().for_each(|ring| ring.is_deleted = true);
        manifests.profiles[1..].iter_mut().for_each(|profile| profile.is_deleted = true);
        (manifests.profiles[0].has_copy, manifests.profiles[0].has_store) = (false, true);
        peer.commit("clusters added", manifests);
        self.peers.push(peer);
    }

    fn join(&mut self, index: usize, issuer: &Rc<RefCell<Issuer>>, listed: &[usize]) {
        self.membership = Some(Membership { index, issuer: issuer.clone() });
        // As from a backup, so that the clusters can list each other from the start.
        let site = Site { cluster: String::new(), namespace_uid: String::new() };
        let header = Header::new("first".into(), ObjectRef::cluster(STORE), site);
        let identity = Identity::new(header, 0, timestamp(0), Handle::new(seed_of(index).into()));
        let secret = json!({
            "metadata": {"labels": {names::KIND: "identity"}},
            "type": "keywright.dev/identity",
            "data": {"identity.json": STANDARD.encode(identity.encode())},
        });
        self.apply(&Resource::Secret.at(SYSTEM, "identity-public-first"), secret);
        self.list_peers(listed);
    }

    /// Applies its JWKSStore.
    pub(crate) fn list_peers(&mut self, listed: &[usize]) {
        let own = self.membership().index;
        let peer = |index: &usize| {
            let pair = Ed25519KeyPair::from_seed_unchecked(&seed_of(*index)).unwrap();
            let identity = format!("ed25519:{}", URL_SAFE_NO_PAD.encode(pair.public_key()));
            json!({"name": CLUSTERS[*index], "identity": identity, "namespaces": [TEAM]})
        };
        let spec = json!({
            "gcs": {"bucket": "keys", "auth": {"gke": {}}},
            "publicURL": "https://keys.invalid",
            "maxAge": format!("{MAX_AGE}s"),
            "namespaceSelector": {"matchLabels": {"name": TEAM}},
            "cluster": CLUSTERS[own],
            "peers": listed.iter().filter(|it| **it != own).map(peer).collect::<Vec<Value>>(),
        });
        self.apply(&Resource::JWKSStore.at("", STORE), json!({"spec": spec}));
    }

    pub(crate) fn membership(&self) -> &Membership {
        self.membership.as_ref().expect("it has a store")
    }

    /// This cluster, or one of its peers.
    pub(crate) fn cluster(&mut self, index: usize) -> &mut Self {
        if index == 0 { self } else { &mut self.peers[index - 1] }
    }

    /// Lets the peers take a step, and takes over their reports.
    pub(crate) fn step_peers(&mut self, until: Millis) {
        for peer in &mut self.peers {
            peer.step(until);
            self.is_busy |= peer.is_busy;
            let name = CLUSTERS[peer.membership().index];
            self.report
                .trace
                .extend(peer.report.trace.drain(..).map(|it| format!("{it} (in {name})")));
            if let Some((promise, how)) = peer.report.broken.take() {
                self.report.broken.get_or_insert((promise, format!("in {name}, {how}")));
            }
            for (what, count) in std::mem::take(&mut peer.report.counts) {
                *self.report.counts.entry(what).or_default() += count;
            }
        }
    }

    /// An edit or a fault that has to do with the store or a peer.
    pub(crate) fn disturb_issuer(&mut self) {
        let [index, other] = [(); 2].map(|()| self.rng.usize(..=self.peers.len()));
        let length = self.some_time(5 * MINUTE);
        match self.rng.u8(..8) {
            0 => self.cluster(index).begin(Fault::StoreCut, length),
            1 => self.cluster(index).begin(Fault::StoreFlaky, length),
            2 => self.damage_an_object(),
            3 | 4 if index != other => self.revoke_for_a_peer(index, other),
            5 if index > 0 => {
                let kind = self.rng.u8(..6);
                self.cluster(index).trouble_a_replica(kind);
            }
            6 if index == 0 => {
                let mut next = self.manifests.clone();
                next.profiles[0].has_store ^= true;
                self.commit("stores named or left", next);
            }
            _ => self.cluster(index).ask_of_ring(0),
        }
    }

    /// One cluster revokes a key of another by its kid, as soon as it has that.
    pub(crate) fn revoke_for_a_peer(&mut self, revoker: usize, owner: usize) {
        let own = self.cluster(revoker);
        let (known, is_prompt) =
            (own.oracle.kids_in(&own.manifests.profiles[0].config_map()), own.is_calm(own.now));
        let keys = &self.cluster(owner).oracle.keys;
        let is_valid = |(_, name): &(String, String)| {
            keys.get(name).is_some_and(|it| it.state == State::Valid)
        };
        let theirs: Vec<_> = known.into_iter().filter(is_valid).filter(|_| is_prompt).collect();
        let Some((target, key)) = self.rng.choice(theirs) else { return };
        self.cluster(owner).oracle.keys.entry(key.clone()).and_modify(|it| it.is_doomed = true);
        let own = self.cluster(revoker);
        let mut next = own.manifests.clone();
        next.profiles[0].revoke.push(Revocation { target, key });
        own.commit("keys revoked by a peer", next);
    }

    /// Someone who can write the bucket deletes an object, spoils it, or puts an old one back.
    fn damage_an_object(&mut self) {
        let written = self.membership().issuer.borrow().objects.written.clone();
        let Some((name, old)) = self.rng.choice(written) else { return };
        let (what, object) = self.pick(&[
            ("deleted", None),
            ("spoiled", Some(Object::json(r#"{"keys":[{"kid":"forged","x":"forged"}]}"#, MAX_AGE))),
            ("put back as it once was", Some(old)),
        ]);
        self.note(format_args!("FAULT {name} is {what}"));
        self.tamper(&name, object);
    }

    pub(crate) fn tamper(&mut self, name: &str, object: Option<Object>) {
        self.count("objects damaged");
        let mut issuer = self.membership().issuer.borrow_mut();
        match object {
            Some(object) => issuer.objects.all.insert(name.to_owned(), object),
            None => issuer.objects.all.remove(name),
        };
        issuer.note_damage(self.now);
    }
}

fn seed_of(index: usize) -> [u8; 32] {
    [index as u8 + 1; 32]
}
