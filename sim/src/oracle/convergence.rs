//! What must hold once the faults have ended and the manifests are in order.

use keywright_keys::ledger::{Ledger, Material, State, Version};

use super::{
    Promise,
    records::{name, readiness},
};
use crate::{
    Sim,
    api_server::Resource,
    cluster::{OPERATORS, SIGNERS},
    manifests::{DATA, MIRROR, Ring, TEAM},
    time::{MINUTE, SECOND},
    workloads::Question,
};

type Finding = Result<(), (Promise, String)>;

impl Sim {
    /// Runs until everything is in order at three looks in a row, which it must be within ten
    /// minutes. One good look could be luck.
    pub(crate) fn converge(&mut self) {
        self.run_until_calm();
        let deadline = self.now + 10 * MINUTE;
        let mut good_looks = 0;
        while good_looks < 3 && self.report.broken.is_none() {
            match self.find_disorder() {
                Ok(()) => good_looks += 1,
                Err((promise, what)) if self.now > deadline => {
                    return self.breach(promise, format!("long after the last fault, {what}"));
                }
                Err(_) => good_looks = 0,
            }
            self.run_for(10 * SECOND);
        }
        self.oracle.has_all_back = self.manifests.rings[DATA].disable.is_empty();
        for ciphertext in self.oracle.ciphertexts.clone() {
            self.ask(SIGNERS[0], Question::Decrypt(ciphertext));
            self.run_for(10);
        }
        self.check_restart();
    }

    fn find_disorder(&self) -> Finding {
        let ledgers = self.ledgers();
        for (place, _) in self.manifests.objects().into_iter().filter(|(_, it)| it.is_some()) {
            let state = self.server.get(&place).map_or("missing".into(), readiness);
            require(state.starts_with("Ready=True"), Promise::P8, format!("{place} is {state}"))?;
        }
        for (index, ring) in self.manifests.rings.iter().enumerate() {
            let is_its = |it: &&Ledger| {
                it.header.owner.to_string() == format!("{TEAM}/{}", ring.object_name())
            };
            let [ledger] = ledgers.iter().filter(is_its).collect::<Vec<_>>()[..] else {
                return Err((Promise::P5, format!("{} has not exactly one ledger", ring.name)));
            };
            self.find_shortage(index, ring, ledger)?;
        }
        for (signer, profile) in SIGNERS.into_iter().flat_map(|it| [0, 1, 2].map(|at| (it, at))) {
            let last = self.oracle.answers.signing.get(&(signer, profile));
            let signs = last.is_some_and(|(at, key)| key.is_some() && self.now < at + 10 * SECOND);
            let profile = self.manifests.profiles[profile].name;
            require(signs, Promise::P4, format!("{signer} does not sign for {profile}"))?;
        }
        for id in self.backend.lock().keys.keys() {
            let is_held = |it: &Version| it.material != Material::Destroyed;
            let is_known = ledgers.iter().any(|ledger| ledger.version(id).is_some_and(is_held));
            require(is_known, Promise::P5, format!("the backend holds {id}, and no ledger does"))?;
        }
        for peer in &self.peers {
            peer.ledgers()
                .iter()
                .try_for_each(|it| peer.find_shortage(0, &peer.manifests.rings[0], it))?;
        }
        self.find_issuers_disorder()?;
        let own = self.manifests.profiles[0].config_map();
        let [own, copy] = [&own, &Resource::ConfigMap.at(MIRROR, &own.name)]
            .map(|place| self.server.get(place).map(|map| &map["data"]));
        let wanted = own.filter(|_| self.manifests.profiles[0].has_copy);
        require(copy == wanted, Promise::P6, "the copy differs from its profile's ConfigMap".into())
    }

    /// P4: each key has an active version that is not overdue, and a standby, and both are published.
    fn find_shortage(&self, index: usize, ring: &Ring, ledger: &Ledger) -> Finding {
        for (entry, algorithm) in &ring.keys {
            let require =
                |holds, what| require(holds, Promise::P4, format!("{}/{entry} {what}", ring.name));
            let valid = ledger
                .versions
                .iter()
                .filter(|it| it.state == State::Valid && it.key.name == *entry);
            let (active, standbys): (Vec<_>, Vec<_>) =
                valid.clone().partition(|it| it.valid_from.is_some());
            require(active.len() == 1, "has not exactly one active version")?;
            require(!ring.has_standby || !standbys.is_empty(), "has no standby")?;
            let activated_at = self.oracle.keys[&name(active[0])].activated_at.unwrap_or_default();
            require(self.now < activated_at + (ring.every + 10) * SECOND, "is overdue")?;
            for version in valid {
                let is_as_asked =
                    version.key.provider == ring.provider && version.algorithm() == *algorithm;
                require(is_as_asked, "is not as its spec says")?;
                let key = &self.oracle.keys[&name(version)];
                let profiles = (0..3).filter(|profile| self.manifests.allows(*profile, index, key));
                let mut sets = profiles.map(|profile| {
                    let set =
                        self.oracle.published.get(&self.manifests.profiles[profile].config_map());
                    set.is_some_and(|set| set.jwks.values().any(|jwk| jwk["x"] == name(version)))
                });
                require(sets.all(|has_it| has_it), "has a version that is not published")?;
            }
        }
        Ok(())
    }

    /// P6: a new leader writes nothing. A timer may fall due just then, so it has a few tries.
    fn check_restart(&mut self) {
        for _ in 0..8 {
            OPERATORS.iter().for_each(|who| drop(self.processes.remove(who)));
            self.leader = None;
            self.note_trouble(self.now);
            let writes = self.oracle.writes;
            self.run_for(3 * SECOND);
            if self.oracle.writes == writes {
                return self.count("restarts that write nothing");
            }
            self.run_for(7 * SECOND);
        }
        self.breach(Promise::P6, "each new leader writes, though nothing has changed".into());
    }
}

fn require(holds: bool, promise: Promise, otherwise: String) -> Finding {
    holds.then_some(()).ok_or((promise, otherwise))
}
