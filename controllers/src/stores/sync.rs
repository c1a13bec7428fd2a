//! Brings one profile's objects in one store in line with its history: read, plan, write, and read
//! again until there is nothing to write.

use std::{collections::BTreeMap, sync::Arc};

use futures::future::{join_all, try_join_all};
use keywright_keys::{
    Duration, ObjectRef, Problem, Reason,
    jwks::JWKS,
    profile::History,
    stores::{self, FILES, Found, Heard, Input, Part, Plan, Reading, Signed},
};
use keywright_providers::{Versioned, bucket::Object};
use keywright_store::{Error, Link};

use super::Worker;
use crate::{
    Context,
    queue::{Next, Urgency},
    terms::check_lease,
};

/// The objects that were read, by name.
type Objects = BTreeMap<String, Versioned<Object>>;

/// One write, or with no object one deletion.
struct Change {
    name: String,
    object: Option<Object>,
}

/// Why a sync has ended early.
enum Stop {
    Store(Problem),
    Cluster(Error),
}

impl Worker {
    pub(super) async fn sync(
        self: Arc<Self>,
        context: Arc<Context>,
        profile: ObjectRef,
    ) -> Result<Next, Error> {
        let Some(input) = self.input(&context, &profile) else {
            if self.state.lock().places.remove(&profile).is_some() {
                self.parts_changed.notify_one();
                self.wake_store(&context);
            }
            return Ok(Next::default());
        };
        let (earlier, doubts) = {
            let mut state = self.state.lock();
            let is_down = state.listed.as_ref().is_some_and(Result::is_err);
            let place = state.places.entry(profile.clone()).or_default();
            // Only a revocation is worth trying while the store is down. The listing wakes the rest.
            if place.settled_on == Some(input.digest(&self.writer))
                || is_down && !self.owes_a_revocation(&input)
            {
                return Ok(Next::default());
            }
            (place.reading.clone(), place.doubts)
        };
        let mut reading = Reading::default();
        let settled =
            Box::pin(self.settle(&context, input, earlier.as_deref(), &mut reading)).await;

        let mut state = self.state.lock();
        let place = state.places.entry(profile.clone()).or_default();
        let retry = settled.is_err();
        place.failures = if retry { place.failures + 1 } else { 0 };
        place.settled_on = settled.as_ref().ok().filter(|_| place.doubts == doubts).cloned();
        match settled {
            Ok(_) if std::mem::take(&mut place.is_outdated) => {
                context.profiles.push(&profile, Urgency::Routine)
            }
            Ok(_) => {}
            Err(Stop::Cluster(error)) => return Err(error),
            // One failure is not worth a write of status.
            Err(Stop::Store(_)) if place.failures < 2 => return Ok(Next { wake_at: None, retry }),
            Err(Stop::Store(problem)) => {
                self.doubted.notify_one();
                reading.failure = Some(problem);
                reading.released.clear();
                reading.own = reading.own.or_else(|| earlier.as_ref()?.own.clone());
            }
        }
        if earlier.as_ref().is_none_or(|earlier| !earlier.says_the_same_as(&reading)) {
            let urgency = self.announce(&context, earlier.as_deref(), &reading);
            (place.reading, place.is_taken_in) = (Some(reading.into()), false);
            context.profiles.push(&profile, urgency);
        }
        Ok(Next { wake_at: None, retry })
    }

    /// Tells those whom a new reading concerns, and says how urgent it is for its profile.
    fn announce(&self, context: &Context, earlier: Option<&Reading>, reading: &Reading) -> Urgency {
        let number = |it: &Reading| it.own.as_ref().map(|part| part.number);
        if earlier.is_none_or(|earlier| number(earlier) != number(reading)) {
            self.parts_changed.notify_one();
        }
        let troubles = |it: &Reading| (it.failure.clone(), it.peers.iter().any(Heard::is_refused));
        if earlier.map(troubles) != Some(troubles(reading)) {
            self.wake_store(context);
        }
        let revoked = |it: &Reading| {
            let own = it.own.iter().map(|part| part.revoked.len());
            own.chain(it.peers.iter().map(|peer| peer.revoked.len())).sum::<usize>()
        };
        if revoked(reading) > earlier.map_or(0, revoked) {
            Urgency::Urgent
        } else {
            Urgency::Routine
        }
    }

    /// `None` if the profile has nothing to do with this store.
    fn input(&self, context: &Context, profile: &ObjectRef) -> Option<Input> {
        let (world, store) = (&context.world, &self.writer.store);
        let living = world.index().history_of(profile);
        let mut stored = world.histories.linked(Link::owner(profile));
        stored.sort_by_key(|it| living.as_ref().is_none_or(|living| living.secret != it.secret));
        let is_here =
            |it: &&History| it.header.site.cluster == world.cluster && it.store(store).is_some();
        let mut input = Input::default();
        input.histories =
            stored.iter().flat_map(|it| &it.record).filter(is_here).cloned().collect();
        let is_lost =
            context.awaits_history(profile) && context.stores_named_by(profile).contains(store);
        if input.histories.is_empty() && !is_lost {
            return None;
        }
        let doubt = context.clock.doubt();
        let lost =
            is_lost.then(|| Problem::new(Reason::HistoryMissing, "the profile has no history"));
        let shut_out = world.catalog.store_for(store, &profile.namespace).err();
        // A namespace that is gone has no labels, and its last tokens are still owed their keys.
        let shut_out = shut_out.filter(|_| world.catalog.namespace(&profile.namespace).is_some());
        input.profile = profile.clone();
        input.revoked = context.revoked_kids(profile);
        input.now = doubt.as_ref().map_or_else(|| world.now(), |doubt| doubt.earliest);
        input.restraint = lost.or(shut_out).or(self.fault.clone()).or(doubt.map(|it| it.problem));
        Some(input)
    }

    fn owes_a_revocation(&self, input: &Input) -> bool {
        let mut copies = input.histories.iter().flat_map(|it| it.store(&self.writer.store));
        let is_revoked = |kid| input.revoked.contains_key(kid);
        input.histories.is_empty() || copies.any(|copy| copy.keys.keys().any(is_revoked))
    }

    /// Fills in `reading` as it goes, and returns the digest of what it has settled on.
    async fn settle(
        &self,
        context: &Context,
        mut input: Input,
        earlier: Option<&Reading>,
        reading: &mut Reading,
    ) -> Result<String, Stop> {
        let (profile, mut is_repair) = (input.profile.clone(), false);
        for round in 0..ROUNDS {
            let (found, objects) = self.read(context, &input).await.map_err(Stop::Store)?;
            // The history may have moved on during the reads.
            input = self.input(context, &profile).ok_or(Stop::Cluster(Error::Conflict))?;
            let digest = input.digest(&self.writer);
            // A part that was left behind may have keys that only a ledger knows to be revoked.
            for key in found.signed_part().iter().flat_map(|part| &part.keys) {
                let revocation = context.world.index().revocation_of(&key.public_key);
                let revocation = revocation.filter(|_| key.owner.is_none());
                input.revoked.extend(revocation.map(|it| (key.kid.clone(), it)));
            }
            let mut plan = stores::plan(&self.writer, &input, &found);
            let mut changes = self.changes(&input, &plan, &objects);
            let mut unprobed = None;
            if input.restraint.is_none() && changes.iter().any(|it| !it.is_empty()) {
                unprobed = self.probe(false).await.err();
            }
            if unprobed.is_some() {
                input.restraint.clone_from(&unprobed);
                plan = stores::plan(&self.writer, &input, &found);
                changes = self.changes(&input, &plan, &objects);
            }
            let cached_until = context.world.now() + Duration::seconds(plan.max_age);
            reading.note_set(found.files.get(JWKS).map(String::as_str), cached_until);
            reading.own = found.signed_part().cloned();
            if let Some(part) = &mut reading.own {
                part.keys.retain(|key| !input.revoked.contains_key(&key.kid));
            }
            (reading.peers, reading.failure) = (found.peers, plan.failure);
            reading.released = plan.released;
            if changes.iter().all(Vec::is_empty) {
                if is_repair {
                    self.report_repair(context, &profile);
                }
                return unprobed.map_or(Ok(digest), |problem| Err(Stop::Store(problem)));
            }
            is_repair |= plan.has_lost_keys
                || round == 0 && changes[0].is_empty() && reading.follows_no_change_from(earlier);

            // This comes after the reads. So a former leader's write is either stopped here, or
            // names a version that its successor has replaced.
            check_lease(&context.world, &context.instance).await.map_err(Stop::Cluster)?;
            self.state.lock().places.entry(profile.clone()).or_default().stamp = None;
            self.write(changes, &objects).await.map_err(Stop::Store)?;
        }
        let message = "the bucket does not keep what is written, or someone keeps changing it; \
                       find what else writes there, or what alters Cache-Control or Content-Type";
        Err(Stop::Store(Problem::new(Reason::StoreRefused, message)))
    }

    /// The shared files are read before the peers' parts, and each cluster writes them after its
    /// part. So whoever sees a peer's change in the files knows its reason, and does not undo it.
    async fn read(&self, context: &Context, input: &Input) -> Result<(Found, Objects), Problem> {
        let (profile, cluster) = (&input.profile, &self.writer.cluster);
        let (own_name, peers) =
            (stores::part_name(profile, cluster), self.spec.peers_in(&profile.namespace));
        let names = FILES.iter().map(|(_, name)| file_name(profile, name));
        let mut objects = self.read_all(names.chain([own_name.clone()])).await?;
        let peer_names: Vec<_> =
            peers.iter().map(|it| stores::part_name(profile, &it.name)).collect();
        // A roster comes after the parts that it lists, so it is taken before them.
        let rosters = try_join_all(peers.iter().map(|peer| self.roster_of(peer))).await?;
        let mut parts = self.read_all(peer_names.iter().cloned()).await?;

        let mut found = Found::default();
        for (file, name) in FILES {
            let Some(Versioned { content, .. }) = objects.get(&file_name(profile, name)) else {
                continue;
            };
            let text =
                str::from_utf8(&content.bytes).ok().filter(|it| it.len() <= stores::MAX_BYTES);
            found.files.insert(file.into(), text.unwrap_or_default().into());
            found.max_age = if file == JWKS { content.max_age() } else { found.max_age };
        }
        let part_in = |name: &String, object: &Versioned<Object>| {
            let signed = Signed::<Part>::decode(&object.content.bytes).ok()?;
            let is_ours = self.signatory.has_signed(&signed);
            let is_in_place =
                *name == stores::part_name(&signed.record.profile, &signed.record.cluster);
            is_in_place.then_some((signed.record, is_ours))
        };
        found.own = objects.get(&own_name).and_then(|object| part_in(&own_name, object));
        if found.own.is_none() {
            let listed = self.bucket.list(&stores::parts_prefix(profile), None).await?.objects;
            let others = listed.into_iter().map(|(name, _)| name);
            let others = others.filter(|name| *name != own_name && !peer_names.contains(name));
            let strangers = self.read_all(others.take(MAX_STRANGERS)).await?;
            found.strangers = strangers.iter().filter_map(|(name, it)| part_in(name, it)).collect();
            objects.extend(strangers);
        }
        for ((peer, name), roster) in peers.into_iter().zip(peer_names).zip(rosters) {
            let part = parts.remove(&name).map(|object| {
                self.open(peer, &object.content.bytes, |it: &Part| [&it.store, &it.cluster])
            });
            let copies = input.histories.iter().flat_map(|it| it.store(&self.writer.store));
            let known = copies.flat_map(|copy| &copy.peers).filter(|it| it.name == peer.name);
            let known = known.map(|it| it.number).max().unwrap_or_default();
            let (margins, now) = (context.margins, input.now);
            found.peers.push(stores::judge(
                &peer.name,
                profile,
                part,
                roster.get(),
                known,
                margins,
                now,
            ));
        }
        Ok((found, objects))
    }

    async fn read_all(&self, names: impl Iterator<Item = String>) -> Result<Objects, Problem> {
        let read = async |name: String| Ok(self.bucket.read(&name).await?.map(|it| (name, it)));
        try_join_all(names.map(read)).await.map(|all| all.into_iter().flatten().collect())
    }

    /// What is to change, in three stages: this cluster's part, the shared files, and the parts that go.
    fn changes(&self, input: &Input, plan: &Plan, objects: &Objects) -> [Vec<Change>; 3] {
        let profile = &input.profile;
        let name = stores::part_name(profile, &self.writer.cluster);
        let earlier =
            objects.get(&name).and_then(|it| Signed::<Part>::decode(&it.content.bytes).ok());
        let earlier = earlier.filter(|signed| self.signatory.has_signed(signed));
        let copies = input.histories.iter().flat_map(|it| it.store(&self.writer.store));
        let known = copies.map(|copy| copy.number).max().unwrap_or_default();
        let part = plan.part.clone().filter(|_| !self.signatory.names().is_empty()).and_then(
            |mut part| {
                let last = earlier.as_ref().map(|signed| &signed.record);
                (part.number, part.at) = last.map(|it| (it.number, it.at)).unwrap_or_default();
                // Peers do not believe an old part that someone has put back.
                let is_same = last == Some(&part)
                    && part.number >= known
                    && earlier.as_ref().is_some_and(|it| self.signatory.all_have_signed(it));
                (!is_same).then(|| {
                    (part.number, part.at) =
                        (self.next_number(part.number.max(known), input.now), input.now);
                    Change { name, object: Some(Object::json(self.signatory.sign(&part), 0)) }
                })
            },
        );
        let files = plan.files.iter().flat_map(|files| {
            FILES.iter().map(|(file, name)| Change {
                name: file_name(profile, name),
                object: files.get(*file).map(|text| Object::json(text.clone(), plan.max_age)),
            })
        });
        let removed = plan
            .removed
            .iter()
            .map(|it| Change { name: stores::part_name(profile, it), object: None });
        let differs =
            |it: &Change| objects.get(&it.name).map(|found| &found.content) != it.object.as_ref();
        [Vec::from_iter(part), files.filter(differs).collect(), removed.filter(differs).collect()]
    }

    /// Stops after a stage in which someone else was quicker. The next round sees what they wrote.
    async fn write(&self, stages: [Vec<Change>; 3], objects: &Objects) -> Result<(), Problem> {
        let write = async |Change { name, object }| {
            let version = objects.get(&name).map(|found| found.version.as_str());
            match object {
                Some(it) => {
                    Ok(self.bucket.write_if_unchanged(&name, &it, version).await?.is_some())
                }
                None => self.bucket.delete(&name, version.unwrap_or_default()).await.map(|()| true),
            }
        };
        // A part that cannot be written must not keep a revoked key in the shared files.
        let mut failure = None;
        for stage in stages {
            let results: Vec<Result<bool, Problem>> = join_all(stage.into_iter().map(write)).await;
            if results.contains(&Ok(false)) {
                break;
            }
            let is_second = failure.is_some();
            failure = failure.or(results.into_iter().find_map(Result::err));
            if is_second || failure.as_ref().is_some_and(|it| it.reason == Reason::StoreUnavailable)
            {
                break;
            }
        }
        failure.map_or(Ok(()), Err)
    }

    fn report_repair(&self, context: &Context, profile: &ObjectRef) {
        let note = format!(
            "someone changed or deleted its files in the JWKSStore {}, and they are put back",
            self.writer.store
        );
        match context.world.catalog.profiles.get(profile) {
            Some(view) => context.events.warning(&view, "StoreRepaired", &note),
            None => tracing::warn!(object = %profile, reason = "StoreRepaired", "{note}"),
        }
    }
}

fn file_name(profile: &ObjectRef, name: &str) -> String {
    stores::prefix(profile) + name
}

/// Two for a write and its reading back, and the rest for peers that write at the same time.
const ROUNDS: usize = 5;
const MAX_STRANGERS: usize = 8;
