//! Writes this cluster's roster, and follows those of its peers. A peer's roster is how its
//! revocations arrive within seconds: one small call tells whether any of its parts has changed.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use keywright_crds::PeerSpec;
use keywright_keys::{
    Problem, Reason,
    stores::{self, Document, HEARTBEAT, Roster, Signed},
};
use keywright_providers::bucket::Object;
use keywright_store::{Link, is_signed_by};
use tokio::time::{sleep, timeout};

use super::Worker;
use crate::{Context, queue::Urgency, terms::check_lease};

/// What is known of a peer's roster.
#[derive(Clone, Default)]
pub(super) struct PeerRoster {
    /// The one with the highest number that the peer has signed.
    latest: Option<Arc<Roster>>,
    is_fresh: bool,
    /// What is wrong with the object as it is now. It goes on from "its roster".
    fault: Option<String>,
    version: Option<String>,
}

impl PeerRoster {
    /// A damaged object does not undo a roster that is still fresh.
    pub(super) fn get(&self) -> Result<&Roster, &str> {
        let fault = self.fault.as_deref().filter(|_| !self.is_fresh);
        fault.map_or_else(|| self.latest.as_deref().ok_or("has not been read"), Err)
    }

    /// It goes on from the peer's name.
    pub(super) fn silence(&self) -> Option<String> {
        (!self.is_fresh).then(|| stores::silence(self.get()))
    }
}

impl Worker {
    /// Whether every peer has said that it believes this identity of ours.
    pub(super) fn is_known_as(&self, identity: &str) -> bool {
        let state = self.state.lock();
        self.spec.peers.iter().all(|peer| {
            let roster = state.rosters.get(&peer.name).and_then(|it| it.latest.as_ref());
            roster
                .and_then(|it| it.identities.get(&self.writer.cluster))
                .is_some_and(|it| it == identity)
        })
    }

    /// A document that a peer has signed for this store. `names` gives its store and its cluster.
    pub(super) fn open<T: Document>(
        &self,
        peer: &PeerSpec,
        bytes: &[u8],
        names: fn(&T) -> [&String; 2],
    ) -> Result<T, String> {
        let signed = Signed::<T>::decode(bytes)?;
        if !is_signed_by(&signed, peer.identity.trim()) {
            return Err("is not signed by the identity in spec.peers".into());
        }
        let is_its = names(&signed.record) == [&self.writer.store, &peer.name];
        let astray = "is of another cluster, or of a JWKSStore with another name";
        is_its.then_some(signed.record).ok_or(astray.into())
    }

    pub(super) async fn hear_rosters(&self, context: &Context) {
        let hear = async |peer| {
            loop {
                self.hear_roster(context, peer).await;
                sleep(POLL).await;
            }
        };
        futures::future::join_all(self.spec.peers.iter().map(hear)).await;
    }

    /// A sync that comes before the first reading of a roster must not take its peer for silent.
    pub(super) async fn roster_of(&self, peer: &PeerSpec) -> Result<PeerRoster, Problem> {
        let known = self.state.lock().rosters.get(&peer.name).cloned();
        let Some(known) = known else {
            let mut first = PeerRoster::default();
            return self.read_roster(peer, &mut first).await.map(|()| first);
        };
        Ok(known)
    }

    async fn hear_roster(&self, context: &Context, peer: &PeerSpec) {
        let before = self.state.lock().rosters.get(&peer.name).cloned();
        let mut now = before.clone().unwrap_or_default();
        if self.read_roster(peer, &mut now).await.is_err() {
            self.doubted.notify_one();
            if before.is_none() {
                return;
            }
        }
        let (margins, present) = (context.margins, context.world.now());
        now.is_fresh = now.latest.as_ref().is_some_and(|it| it.is_fresh(margins, present));
        self.state.lock().rosters.insert(peer.name.clone(), now.clone());

        let is_news = before.as_ref().is_none_or(|before| before.silence() != now.silence());
        let [old, new] =
            [before.and_then(|it| it.latest), now.latest].map(Option::unwrap_or_default);
        if is_news || old.identities != new.identities {
            self.wake_store(context);
        }
        for profile in self.profiles(context).iter().filter(|_| is_news || old.number != new.number)
        {
            let name = profile.to_string();
            if old.number > 0 && old.parts.get(&name) != new.parts.get(&name) {
                self.doubt(profile, Urgency::Urgent);
            } else if is_news {
                self.doubt(profile, Urgency::Routine);
            }
        }
    }

    async fn read_roster(&self, peer: &PeerSpec, known: &mut PeerRoster) -> Result<(), Problem> {
        let name = stores::roster_name(&peer.name);
        if known.version.is_some() && self.bucket.version(&name).await? == known.version {
            return Ok(());
        }
        let found = self.bucket.read(&name).await?;
        let opened = found.as_ref().map_or(Err("is not in the store".to_owned()), |it| {
            self.open(peer, &it.content.bytes, |it: &Roster| [&it.store, &it.cluster])
        });
        known.version = found.map(|found| found.version);
        known.fault = match opened {
            Ok(roster) if known.latest.as_ref().is_some_and(|it| roster.number < it.number) => {
                Some("is older than one that was read before".into())
            }
            Ok(roster) => known.latest.replace(roster.into()).and(None),
            Err(why) => Some(why),
        };
        Ok(())
    }

    pub(super) async fn keep_own_roster(&self, context: &Context) {
        while !self.spec.peers.is_empty() && !self.signatory.names().is_empty() {
            let written = self.write_roster(context).await;
            let failure = written.as_ref().err().filter(|it| it.reason != Reason::StoreUnavailable);
            let earlier =
                std::mem::replace(&mut self.state.lock().roster_failure, failure.cloned());
            if earlier.as_ref() != failure {
                self.wake_store(context);
            }
            // Google takes one write of an object in a second.
            sleep(Duration::from_secs(1)).await;
            let _ = timeout(written.unwrap_or(POLL), self.parts_changed.notified()).await;
        }
    }

    /// Writes it if it has changed or is due, and says when it will be due.
    async fn write_roster(&self, context: &Context) -> Result<Duration, Problem> {
        let (writer, world) = (&self.writer, &context.world);
        let name = stores::roster_name(&writer.cluster);
        let found = self.bucket.read(&name).await?;
        let earlier =
            found.as_ref().and_then(|it| Signed::<Roster>::decode(&it.content.bytes).ok());
        let doubt = context.clock.doubt();
        let now = doubt.map_or_else(|| world.now(), |doubt| doubt.earliest);
        let theirs = earlier.as_ref().map(|signed| &signed.record);
        if theirs.is_some_and(|it| !writer.may_replace(&it.writer, it.claimed_at, now)) {
            return Err(writer.conflict(&format!("as {}", writer.cluster)));
        }
        let ours = earlier.as_ref().filter(|it| self.signatory.has_signed(it)).map(|it| &it.record);

        let mut roster = ours.cloned().unwrap_or_default();
        if roster.writer != writer.id {
            (roster.writer, roster.claimed_at) = (writer.id.clone(), writer.claimed_at);
        }
        (roster.store, roster.cluster) = (writer.store.clone(), writer.cluster.clone());
        let peers = self.spec.peers.iter();
        roster.identities =
            peers.map(|it| (it.name.clone(), it.identity.trim().to_owned())).collect();
        roster.parts = self.part_numbers(context);
        let age = Duration::try_from(now.duration_since(roster.at)).unwrap_or(Duration::MAX);
        let is_same = ours == Some(&roster)
            && earlier.as_ref().is_some_and(|it| self.signatory.all_have_signed(it));
        if let Some(left) = Duration::from(HEARTBEAT).checked_sub(age).filter(|_| is_same) {
            return Ok(left);
        }
        let highest = roster.parts.values().fold(roster.number, |a, b| a.max(*b));
        (roster.number, roster.at) = (self.next_number(highest, now), now);
        let object = Object::json(self.signatory.sign(&roster), 0);
        // The API server's troubles are not the store's.
        if check_lease(world, &context.instance).await.is_err() {
            return Ok(POLL);
        }
        let version = found.as_ref().map(|found| found.version.as_str());
        let written = self.bucket.write_if_unchanged(&name, &object, version).await?;
        Ok(if written.is_some() { HEARTBEAT.into() } else { Duration::ZERO })
    }

    /// A profile that is shut out of the store has no part, and no peer is to wait for one.
    fn part_numbers(&self, context: &Context) -> BTreeMap<String, u64> {
        let (world, store) = (&context.world, &self.writer.store);
        let histories = world.histories.linked(Link::store(store));
        let (state, mut numbers) = (self.state.lock(), BTreeMap::new());
        for stored in
            histories.iter().filter(|it| !self.spec.peers_in(&it.owner.namespace).is_empty())
        {
            let noted = stored.record.iter().flat_map(|it| it.store(store)).map(|copy| copy.number);
            let reading = state.places.get(&stored.owner).and_then(|place| place.reading.as_ref());
            let written = reading.and_then(|it| it.own.as_ref()).map(|part| part.number);
            let number = noted.chain(written).max().unwrap_or_default();
            if number > 0 || world.catalog.store_for(store, &stored.owner.namespace).is_ok() {
                numbers
                    .entry(stored.owner.to_string())
                    .and_modify(|it| *it = number.max(*it))
                    .or_insert(number);
            }
        }
        numbers
    }
}

const POLL: Duration = Duration::from_secs(4);
