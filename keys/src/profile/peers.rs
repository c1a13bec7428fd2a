//! Takes the keys and revocations of a profile's peers into its history.
//!
//! A peer's key is an entry like any other, so it reaches the ConfigMaps and the signers in the same
//! way. It is selected while its peer lists it, and then stays until its tokens have expired.

use std::collections::{BTreeMap, BTreeSet};

use super::{Entry, History, KnownStore, Peer, Planner, Revoked, Standing};
use crate::{
    quoted,
    stores::{Heard, Part, PartKey, Word},
};

impl Entry {
    /// The cluster whose key it is, if no KeyObject here has it.
    pub fn peer(&self) -> Option<&str> {
        self.key_object.namespace.is_empty().then_some(&self.key_object.name)
    }
}

impl Revoked {
    /// Whether it is of a key that no KeyObject here has.
    pub fn is_foreign(&self) -> bool {
        self.key_object.namespace.is_empty()
    }
}

impl Planner<'_> {
    /// Lists the revocations of the peers, and those that this cluster made before it was restored.
    pub(super) fn hear_revocations(&mut self, stores: &[KnownStore]) {
        let mut known: BTreeSet<String> = match stores {
            [] => return,
            _ => self.history.revoked.iter().map(|it| it.kid.clone()).collect(),
        };
        for store in stores {
            let Some(reading) = &store.reading else { continue };
            let own = self.history.later_part(store).map(|part| (&part.cluster, &part.revoked));
            let peers = reading.peers.iter().map(|peer| (&peer.name, &peer.revoked));
            for (cluster, revoked) in own.into_iter().chain(peers) {
                let new = revoked.iter().filter(|it| known.insert(it.kid.clone()));
                self.history.revoked.extend(new.map(|it| it.item(cluster)));
            }
        }
    }

    /// Brings the peers' entries in line with their parts.
    pub(super) fn follow_peers(&mut self, stores: &[KnownStore]) {
        let mut copies = std::mem::take(&mut self.history.stores);
        let mut listed = BTreeSet::new();
        // Those of which nothing new is known keep their keys.
        let mut unheard = BTreeSet::new();
        for copy in &mut copies {
            let store = stores.iter().find(|it| it.name == copy.name);
            if let Some(names) = store.and_then(|store| store.peers.as_ref()) {
                let known = |name: &String| copy.peers.iter().find(|it| it.name == *name).cloned();
                copy.peers =
                    names.iter().map(|it| known(it).unwrap_or_else(|| unmet(it))).collect();
            }
            let heard = store.and_then(|it| it.reading.as_ref()).map_or(&[][..], |it| &it.peers);
            let is_outdated = store.is_some_and(|it| it.is_outdated);
            for peer in &mut copy.peers {
                let own = heard.iter().find(|it| it.name == peer.name);
                let keys = own.and_then(|own| self.hear(peer, own, heard));
                match keys.filter(|_| copy.remove_at.is_none()) {
                    Some(keys) => {
                        let refusals = keys.iter().filter_map(|key| {
                            listed.insert(key.kid.clone());
                            if is_outdated
                                && self.history.entries.iter().all(|it| it.kid != key.kid)
                            {
                                return None;
                            }
                            self.take_key(key, &peer.name).err()
                        });
                        let refusal = refusals.collect::<Vec<_>>().into_iter().next();
                        peer.trouble = peer.trouble.take().or(refusal);
                    }
                    None if copy.remove_at.is_none() => _ = unheard.insert(peer.name.clone()),
                    None => {}
                }
            }
        }
        self.history.stores = copies;
        for store in stores {
            self.recall_keys(store);
        }

        let mut entries = std::mem::take(&mut self.history.entries);
        entries.retain_mut(|entry| {
            let Some(peer) = entry.peer() else { return true };
            let is_listed = listed.contains(&entry.kid) && entry.tenant == self.history.tenant;
            if entry.selected && (is_listed || unheard.contains(peer)) {
                return true;
            }
            entry.selected = false;
            self.set_max_ttl(entry, None);
            entry.keep_until.is_some_and(|until| !self.wake.reached(until))
        });
        self.history.entries = entries;
    }

    /// Notes what a peer says, and returns its keys if they are known.
    fn hear<'h>(
        &self,
        peer: &mut Peer,
        own: &'h Heard,
        all: &'h [Heard],
    ) -> Option<Vec<&'h PartKey>> {
        peer.trouble.clone_from(&own.trouble);
        match &own.word {
            Word::Part(part) if part.number >= peer.number => {
                (peer.number, peer.is_absent) = (part.number, part.is_leaving);
                peer.keys = self.history.standing_in(part);
                peer.trouble = peer.trouble.take().or_else(|| self.history.disagreement(part));
                Some(part.keys.iter().filter(|key| key.owner.is_none()).collect())
            }
            Word::Absent(number) if *number >= peer.number => {
                // Every renewal of the roster has a new number, which is not worth a write.
                peer.number += u64::from(!peer.is_absent && peer.number > 0);
                (peer.is_absent, peer.keys) = (true, BTreeMap::new());
                Some(Vec::new())
            }
            // A cluster that joins while another is silent gets that one's keys from the rest.
            Word::Unknown | Word::Nothing if peer.number == 0 => {
                let others = all.iter().filter(|it| it.trouble.is_none()).filter_map(Heard::part);
                let relayed = others.flat_map(|part| &part.keys);
                let keys: Vec<_> = relayed
                    .filter(|it| it.owner.as_ref() == Some(&peer.name) && !it.lingers)
                    .collect();
                Some(keys).filter(|keys| !keys.is_empty())
            }
            _ => None,
        }
    }

    /// Adds a peer's key, or updates it. The error goes on from the peer's name.
    fn take_key(&mut self, key: &PartKey, peer: &str) -> Result<(), String> {
        if self.recorded_revocation(&key.public_key).is_some() {
            return Ok(());
        }
        let history = &mut self.history;
        let new = key.entry(peer, history.tenant.as_deref());
        if history.revoked.iter().any(|it| it.kid == new.kid && it.could_be(&key.public_key)) {
            return Ok(());
        }
        let is_rival = |it: &Entry| it.kid == new.kid && it.public_key != new.public_key;
        if history.entries.iter().any(is_rival)
            || history.revoked.iter().any(|it| it.kid == new.kid)
        {
            return Err(format!(
                "gives the kid {} to another key than this cluster does, as kid: KeyID makes it; \
                 give the KeyObjects different Key IDs",
                quoted(&new.kid)
            ));
        }
        let is_same = |it: &Entry| it.kid == new.kid && it.tenant == new.tenant;
        let is_new = !history.entries.iter().any(is_same);
        if is_new && history.weight_of(&new) > history.room() {
            return Err("has more keys than fit in a ConfigMap with the others".into());
        }
        match history.entries.iter_mut().find(|it| is_same(it)) {
            Some(known) if known.peer().is_some() => {
                let is_same_chain = known.certificate.as_ref().map(|it| (&it.chain, it.x5c))
                    == new.certificate.as_ref().map(|it| (&it.chain, it.x5c));
                if !is_same_chain {
                    known.certificate = new.certificate;
                }
                (known.key_object, known.key_id) = (new.key_object, new.key_id);
                (known.selected, known.publish_ahead) = (true, new.publish_ahead);
                known.keep_until = known.keep_until.max(new.keep_until);
                known.max_ttl = new.max_ttl;
            }
            Some(_) => {}
            None => history.entries.push(new),
        }
        Ok(())
    }

    /// A restored cluster has lost its latest keys, and their tokens still live.
    fn recall_keys(&mut self, store: &KnownStore) {
        for key in self.history.later_part(store).iter().flat_map(|part| &part.keys) {
            if key.is_lost_by(&self.history, self.input.now) {
                // One that does not fit is left out, as any key would be.
                let _ = self.take_key(key, &store.cluster);
            }
        }
    }
}

impl History {
    /// This cluster's own part, if the history has yet to take that in.
    fn later_part<'s>(&self, store: &'s KnownStore) -> Option<&'s Part> {
        let part = store.reading.as_ref()?.own.as_ref()?;
        (part.number > self.store(&store.name)?.number).then_some(part)
    }

    fn standing_in(&self, part: &Part) -> BTreeMap<String, Option<Standing>> {
        let standing = |key: &PartKey| {
            let is_ours = self.entries.iter().any(|it| it.kid == key.kid && it.peer().is_none());
            key.since.filter(|_| is_ours).map(|since| Standing { mark: key.mark(), since })
        };
        part.keys.iter().map(|key| (key.kid.clone(), standing(key))).collect()
    }

    /// Tokens of one cluster would be refused in the other.
    fn disagreement(&self, part: &Part) -> Option<String> {
        let theirs = &part.settings.issuer;
        (*theirs != self.issuer && !part.is_leaving).then(|| {
            let theirs = theirs.as_deref().map_or("none".into(), quoted);
            format!("has another token.issuer ({theirs}); give both profiles the same")
        })
    }
}

impl Revoked {
    /// Whether it may be about this key, given that the kid is the same.
    pub(super) fn could_be(&self, key: &crate::PublicKey) -> bool {
        self.fingerprint.as_ref().is_none_or(|it| *it == key.fingerprint())
    }
}

fn unmet(name: &str) -> Peer {
    Peer { name: name.into(), trouble: Some("has not been heard yet".into()), ..Peer::default() }
}
