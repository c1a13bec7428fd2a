//! The rest of the cluster: an installer, a GitOps tool, a kubelet and the election.

use std::sync::atomic::Ordering::Relaxed;

use keywright_crds::names::{self, DEFAULT_NAMESPACE as SYSTEM};
use serde_json::{Value, json};

use crate::{
    Sabotage, Sim,
    api_server::{Place, Request, Resource},
    faults::Fault,
    manifests::{MIRROR, TEAM, TENANT},
    network::Link,
    process::{Process, Who},
    time::{Millis, SECOND},
};

pub(crate) const OPERATORS: [Who; 2] = [Who::Operator(0), Who::Operator(1)];
pub(crate) const SIGNERS: [Who; 2] = [Who::Signer(0), Who::Signer(1)];
const LEASE: Millis = 15 * SECOND;

/// Who holds the operator's Lease.
pub(crate) struct Leader {
    pub who: Who,
    identity: String,
    pub renewed_at: Millis,
}

impl Sim {
    pub(crate) fn install(&mut self, is_sealed: bool) {
        for name in ["kube-system", SYSTEM, TEAM, "gateway", MIRROR, TENANT] {
            let annotations = json!({names::ACCEPT_FROM: TEAM});
            let metadata = json!({"labels": {"name": name}, "annotations": annotations});
            self.apply(&Resource::Namespace.at("", name), json!({"metadata": metadata}));
        }
        let auth = json!({"kubernetes": {"role": "keywright"}});
        let pin = json!({"name": "pin", "key": "pin"});
        let mut providers = [
            json!({"backend": "software"}),
            json!({"backend": "vault", "vault": {"address": "https://vault.invalid", "auth": auth}}),
            json!({"backend": "pkcs11", "pkcs11": {"module": "m", "tokenLabel": "t", "pinSecretRef": pin}}),
        ];
        if is_sealed {
            providers[0]["keks"] =
                json!([{"name": "kms", "keyObject": {"namespace": SYSTEM, "name": "kek"}}]);
            let spec = json!({
                "providerRef": {"name": "vault"},
                "keys": [{"algorithm": "A256GCM"}],
                "rotation": {"every": "7m", "publishAhead": "0s"},
            });
            self.apply(&Resource::KeyObject.at(SYSTEM, "kek"), json!({"spec": spec}));
        }
        for spec in providers {
            let place = Resource::KeyProvider.at("", spec["backend"].as_str().unwrap());
            self.apply(&place, json!({"spec": spec}));
        }
    }

    /// Makes the cluster's objects those in Git.
    pub(crate) fn sync(&mut self) {
        for (place, wanted) in self.sabotaged_manifests().objects() {
            match wanted {
                Some(object) => self.apply(&place, object),
                None => self.delete(&place),
            }
        }
    }

    /// Creates or replaces an object. Other people's annotations and finalizers stay.
    pub(crate) fn apply(&mut self, place: &Place, mut object: Value) {
        let present = self.server.get(place).map(|present| &present["metadata"]);
        if present.is_some_and(|it| !it["deletionTimestamp"].is_null()) {
            return;
        }
        let (method, path) = match present {
            Some(_) => ("PUT", place.path()),
            None => ("POST", place.resource.at(&place.namespace, "").path()),
        };
        let mut metadata = present.cloned().unwrap_or(json!({"name": place.name}));
        metadata["labels"] = object["metadata"]["labels"].take();
        let mut annotations = metadata["annotations"].as_object().cloned().unwrap_or_default();
        annotations
            .extend(object["metadata"]["annotations"].as_object().cloned().unwrap_or_default());
        annotations.retain(|_, value| !value.is_null());
        metadata["annotations"] = annotations.into();
        object["metadata"] = metadata;
        self.send(None, &Request::new(method, &path, object));
    }

    pub(crate) fn delete(&mut self, place: &Place) {
        self.send(None, &Request::new("DELETE", &place.path(), Value::Null));
    }

    /// Starts each replica that is not running and may.
    pub(crate) fn start_replicas(&mut self) {
        for who in OPERATORS.into_iter().chain(SIGNERS) {
            if self.processes.contains_key(&who) || self.has(&Fault::Down(who)) {
                continue;
            }
            let mut margins = self.margins;
            if self.sabotage == Some(Sabotage::SignersNeverStop) && SIGNERS.contains(&who) {
                margins.signer_staleness = keywright_keys::Duration::hours(1);
            }
            let (link, backend) = (Link(who, self.network.sender.clone()), self.backend.clone());
            let process = Process::start(link, backend, self.rng.fork(), margins, self.now);
            self.processes.insert(who, process);
            self.set_clock(who, 0);
            self.note(format_args!("{who} starts"));
        }
    }

    /// Puts a replica's clock this far ahead, give or take the skew that the margins allow.
    pub(crate) fn set_clock(&mut self, who: Who, ahead: i64) {
        let most = self.margins.clock_skew.as_millis() as i64;
        let skew = ahead + self.pick(&[0, most / 3, most]);
        self.processes.get(&who).inspect(|process| process.machine.skew.store(skew, Relaxed));
    }

    /// Renews the Lease for a holder that could, and gives it to another once it has lapsed.
    pub(crate) fn elect(&mut self) {
        let can_write = |who: &Who| {
            let is_hindered =
                [Fault::Frozen, Fault::Cut, Fault::Slow].iter().any(|it| self.has(&it(*who)));
            self.processes.get(who).filter(|_| !is_hindered)
        };
        let who = match &self.leader {
            Some(it) if can_write(&it.who).is_some_and(|now| now.identity == it.identity) => {
                Some(it.who).filter(|_| it.renewed_at + LEASE / 3 <= self.now)
            }
            // A rival whose clock is ahead takes over before the holder's term has ended.
            Some(it) if self.now < it.renewed_at + LEASE - self.margins.clock_skew.as_millis() => {
                None
            }
            former => {
                let able = OPERATORS.into_iter().filter(|who| can_write(who).is_some());
                able.min_by_key(|who| former.as_ref().is_some_and(|former| former.who == *who))
            }
        };
        let Some(who) = who else { return };
        let Process { identity, machine, .. } = &self.processes[&who];
        let spec = json!({
            "holderIdentity": identity,
            "leaseDurationSeconds": LEASE / SECOND,
            "renewTime": format!("{:.6}", machine.clock(self.now)),
        });
        let leader = Leader { who, identity: identity.clone(), renewed_at: self.now };
        if self.leader.as_ref().is_none_or(|former| former.identity != leader.identity) {
            self.count("new leaders");
            self.note(format_args!("{who} leads"));
        }
        self.leader = Some(leader);
        self.apply(&Resource::Lease.at(SYSTEM, names::LEASE), json!({"spec": spec}));
    }
}
