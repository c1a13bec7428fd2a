//! Decides what one cluster writes to a store for one profile.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    Heard, Part, PartKey, PartRevocation, Settings, Word,
    compose::{compose, earliest, merge},
    mark,
    part::is_text,
};
use crate::{
    Duration, ObjectRef, Problem, Reason, Revocation, Timestamp,
    jwks::{self, Files},
    profile::{History, StoreCopy},
};

/// This cluster, as a store knows it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Writer {
    /// The JWKSStore's name.
    pub store: String,
    /// `spec.cluster`.
    pub cluster: String,
    /// Differs in a cluster that was restored from this one.
    pub id: String,
    /// When a person last claimed the store for this cluster.
    pub claimed_at: Option<Timestamp>,
    /// `spec.publicURL`, with no slash at its end.
    pub public_url: String,
    /// `spec.maxAge`, in seconds.
    pub max_age: u64,
}

impl Writer {
    /// How long a claim holds. One that held for good would take what others write years later.
    pub const CLAIM_LIFE: Duration = Duration::hours(1);

    /// Whether it may write over what `writer` has written.
    pub fn may_replace(&self, writer: &str, claimed_at: Option<Timestamp>, now: Timestamp) -> bool {
        writer == self.id
            || self
                .claimed_at
                .is_some_and(|at| Some(at) > claimed_at && now < at + Self::CLAIM_LIFE)
    }

    /// The problem of finding another cluster's object.
    pub fn conflict(&self, what: &str) -> Problem {
        let message = format!(
            "another cluster writes {what}, so this one does not. If both are to sign, give each \
             its own spec.cluster and list them as peers. If the other is retired, run: keywright \
             claim --store {}",
            self.store
        );
        Problem::new(Reason::StoreConflict, message)
    }
}

/// What the store has of the profile.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Found {
    /// The shared files, under their names in a ConfigMap.
    pub files: Files,
    /// For how many seconds caches keep `jwks.json`.
    pub max_age: u64,
    /// The part under this cluster's name, and whether its identity has signed that.
    pub own: Option<(Part, bool)>,
    /// The same for the clusters that are not listed. They are looked for only if `own` is `None`.
    pub strangers: Vec<(Part, bool)>,
    /// What the listed peers say.
    pub peers: Vec<Heard>,
}

impl Found {
    /// The part that this cluster signed last, perhaps under a former name or before a restore.
    pub fn signed_part(&self) -> Option<&Part> {
        let signed = self.own.iter().chain(&self.strangers).filter(|(_, is_ours)| *is_ours);
        signed.map(|(part, _)| part).max_by_key(|part| part.number)
    }
}

/// Everything that a plan depends on, beside what was found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Input {
    /// The profile.
    pub profile: ObjectRef,
    /// Those under its name that list the store, the living one first.
    pub histories: Vec<History>,
    /// Revocations that the histories may lack.
    pub revoked: BTreeMap<String, Revocation>,
    /// If set, nothing is written but revocations.
    pub restraint: Option<Problem>,
    /// The present.
    pub now: Timestamp,
}

/// The result of [`plan`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Plan {
    /// What this cluster's part is to say, but for its number and time. It is written first.
    pub part: Option<Part>,
    /// What the shared files are to hold. One that is not here is deleted. `None` leaves all alone.
    pub files: Option<Files>,
    /// For their `Cache-Control`, in seconds.
    pub max_age: u64,
    /// The clusters whose parts are deleted. That comes last.
    pub removed: Vec<String>,
    /// Whether someone has taken keys out of `jwks.json`.
    pub has_lost_keys: bool,
    /// Why the profile's keys are not published.
    pub failure: Option<Problem>,
    /// The ids of the histories that are done with the store once all this is written.
    pub released: BTreeSet<String>,
}

/// Decides what to write.
pub fn plan(writer: &Writer, input: &Input, found: &Found) -> Plan {
    let (planner, released) = Planner::new(writer, input, found);
    let is_removal = planner.staying.is_empty() && !released.is_empty();
    let blank = Plan { released, max_age: writer.max_age, ..Plan::default() };
    let removed = match planner.displaced() {
        Ok(removed) => removed,
        Err(conflict) => return Plan { failure: Some(conflict), ..blank },
    };
    match &input.restraint {
        Some(problem) if !is_removal => {
            planner.only_revoke(Plan { failure: Some(problem.clone()), ..blank })
        }
        _ if is_removal && planner.has_written() || !planner.staying.is_empty() => {
            planner.publish(Plan { removed, ..blank })
        }
        _ => blank,
    }
}

impl Input {
    /// Changes whenever this cluster has something else to say. While it and the store stay the
    /// same, there is nothing to read or write.
    pub fn digest(&self, writer: &Writer) -> String {
        let nothing = Found::default();
        let (planner, released) = Planner::new(writer, self, &nothing);
        let revoked: Vec<&String> = self.revoked.keys().collect();
        let restraint = self.restraint.as_ref().map(|problem| &problem.message);
        mark(&jwks::canonical(&(planner.own_part(), released, revoked, restraint)))
    }
}

struct Planner<'a> {
    writer: &'a Writer,
    input: &'a Input,
    found: &'a Found,
    staying: Vec<(&'a History, &'a StoreCopy)>,
    /// The number of the last part that a history has taken in.
    known: u64,
}

impl<'a> Planner<'a> {
    /// With the ids of the histories whose time in the store is over.
    fn new(writer: &'a Writer, input: &'a Input, found: &'a Found) -> (Self, BTreeSet<String>) {
        let copies = input.histories.iter().filter_map(|it| Some((it, it.store(&writer.store)?)));
        // A peer that has not heard of a revocation would keep that key for its tokens.
        let is_owed = |history: &History, copy| {
            let mut keys = found.peers.iter().filter_map(Heard::part).flat_map(|part| &part.keys);
            history.revoked_in(copy).any(|(_, peer)| peer.is_some())
                || keys.any(|key| history.revoked.iter().any(|it| it.kid == key.kid))
        };
        let (staying, due): (Vec<_>, Vec<_>) = copies.partition(|(history, copy)| {
            copy.remove_at.is_none_or(|at| input.now < at) || is_owed(history, copy)
        });
        let known = staying.iter().chain(&due).map(|(_, copy)| copy.number).max().unwrap_or(0);
        let released = due.iter().map(|(history, _)| history.header.id.clone()).collect();
        (Self { writer, input, found, staying, known }, released)
    }

    /// The unlisted clusters whose parts make way, or the conflict with one that does not.
    fn displaced(&self) -> Result<Vec<String>, Problem> {
        let Self { writer, input, found, .. } = self;
        let is_ours = |it: &Part| writer.may_replace(&it.writer, it.claimed_at, input.now);
        let conflict = || writer.conflict(&format!("{}/", input.profile));
        if found.own.as_ref().is_some_and(|(part, _)| !is_ours(part)) {
            return Err(conflict());
        }
        let mut peers = found.peers.iter().filter_map(Heard::part);
        let is_invited = peers.any(|part| part.peers.contains(&writer.cluster));
        let mut displaced = Vec::new();
        for (part, is_signed) in &found.strangers {
            if part.writer == writer.id || is_ours(part) && (*is_signed || !is_invited) {
                displaced.push(part.cluster.clone());
            // One that is older than our own last part is a former peer's.
            } else if !is_invited && (part.number > self.known || *is_signed) {
                return Err(conflict());
            }
        }
        Ok(displaced)
    }

    fn has_written(&self) -> bool {
        self.known > 0 || self.found.own.is_some()
    }

    fn only_revoke(&self, plan: Plan) -> Plan {
        if !self.has_written() {
            return plan;
        }
        let part = self.found.signed_part().filter(|_| self.found.own.is_some()).map(|earlier| {
            let revoked = self.revocations(&earlier.revoked);
            let mut keys = earlier.keys.clone();
            keys.retain(|key| revoked.iter().all(|it| !it.ends(key)));
            let (writer, claimed_at) = (self.writer.id.clone(), self.claimed_at());
            Part { keys, revoked, writer, claimed_at, ..earlier.clone() }
        });
        let revoked = part.as_ref().map_or_else(|| self.revocations(&[]), |it| it.revoked.clone());
        Plan { files: self.struck(&revoked), part, ..plan }
    }

    fn publish(&self, mut plan: Plan) -> Plan {
        let Self { writer, found, .. } = self;
        let mut own = self.own_part();
        let peers: Vec<&Part> = found.peers.iter().filter_map(Heard::part).collect();
        let ages = peers.iter().map(|part| part.settings.max_age.min(LONGEST_CACHE));
        plan.max_age = ages.fold(writer.max_age, u64::max);
        if own.is_none() {
            plan.removed.push(writer.cluster.clone());
        }
        let shuts_us_out = |it: &&&Part| !it.is_leaving && !it.peers.contains(&writer.cluster);
        if let Some(peer) = peers.iter().find(shuts_us_out) {
            let message = format!(
                "the peer {} does not list {} for the namespace {}; add it to spec.peers there",
                peer.cluster, writer.cluster, self.input.profile.namespace
            );
            let failure = Some(Problem::new(Reason::PeerSilent, message));
            return Plan { files: self.struck(&self.revocations(&[])), part: own, failure, ..plan };
        }

        let mut parts: Vec<&Part> = own.iter().chain(peers).collect();
        parts.sort_by_key(|part| &part.cluster);
        let absent = found.peers.iter().filter(|it| matches!(it.word, Word::Absent(_)));
        let absent = absent.map(|it| &*it.name).chain([&*writer.cluster]).collect();
        let mut files = compose(&parts, &absent);
        if found.peers.iter().any(Heard::is_refused) {
            let heard = found.peers.iter().flat_map(|it| &it.revoked);
            let revoked = own.iter().flat_map(|part| &part.revoked).chain(heard);
            let earlier = found.signed_part().into_iter().flat_map(|part| &part.keys);
            let gone = earlier.filter(|key| key.owner.is_none()).map(|key| &*key.kid);
            files = merge(files, &found.files, &gone.chain(revoked.map(|it| &*it.kid)).collect());
        } else if parts.is_empty() {
            files.clear();
        }
        let heard: Vec<_> = found.peers.iter().flat_map(|it| it.revoked.clone()).collect();
        files = jwks::without(&files, &by_kid(&heard)).unwrap_or(files);

        plan.has_lost_keys = self.has_lost_keys(&files);
        let had_longer_life = found.files.contains_key(jwks::JWKS) && found.max_age > plan.max_age;
        if let Some(part) = own.as_mut().filter(|_| plan.has_lost_keys || had_longer_life) {
            let life = Duration::seconds(found.max_age.min(LONGEST_CACHE).max(plan.max_age));
            part.stale_until = part.stale_until.max(Some(self.input.now + life));
        }
        Plan { part: own, files: Some(files), ..plan }
    }

    /// `None` once no history stays.
    fn own_part(&self) -> Option<Part> {
        let Self { writer, input, found, staying, .. } = self;
        let (living, _) = staying.first()?;
        let mut keys: BTreeMap<String, PartKey> = BTreeMap::new();
        for (history, _) in staying {
            for key in
                history.entries.iter().flat_map(|it| PartKey::of(it, history, &writer.cluster))
            {
                keys.entry(key.kid.clone()).or_insert(key);
            }
        }
        // After a restore, the store knows more than the history until that has taken it in.
        let later = found.signed_part().filter(|part| part.number > self.known);
        for key in later.iter().flat_map(|part| &part.keys) {
            if staying.iter().any(|(history, _)| key.is_lost_by(history, input.now)) {
                keys.entry(key.kid.clone()).or_insert_with(|| key.clone());
            }
        }
        let revoked = self.revocations(later.map_or(&[], |part| &part.revoked));
        for revocation in &revoked {
            if keys.get(&revocation.kid).is_some_and(|key| revocation.ends(key)) {
                keys.remove(&revocation.kid);
            }
        }
        Some(Part {
            store: writer.store.clone(),
            cluster: writer.cluster.clone(),
            profile: input.profile.clone(),
            writer: writer.id.clone(),
            claimed_at: self.claimed_at(),
            peers: found.peers.iter().map(|peer| peer.name.clone()).collect(),
            is_leaving: staying.iter().all(|(_, copy)| copy.remove_at.is_some()),
            stale_until: found.signed_part().and_then(|part| part.stale_until),
            settings: Settings {
                issuer: living.issuer.clone(),
                token_endpoint: living.extras.token_endpoint.clone(),
                public_url: writer.public_url.clone(),
                max_age: writer.max_age,
            },
            keys: keys.into_values().collect(),
            revoked,
            ..Part::default()
        })
    }

    fn claimed_at(&self) -> Option<Timestamp> {
        match &self.found.own {
            Some((part, true)) if part.writer == self.writer.id => part.claimed_at,
            _ => self.writer.claimed_at,
        }
    }

    /// Those of the histories, and any others that this cluster knows, in order of kid.
    fn revocations(&self, more: &[PartRevocation]) -> Vec<PartRevocation> {
        let asked = self.input.revoked.iter().filter(|(kid, _)| is_text(kid));
        let asked = asked.map(|(kid, it)| PartRevocation::new(kid, it, None));
        let listed = self.input.histories.iter().rev().flat_map(|history| &history.revoked);
        let listed =
            listed.map(|it| PartRevocation::new(&it.kid, &it.revocation, it.fingerprint.clone()));
        let all = asked.chain(more.iter().cloned()).chain(listed);
        all.map(|it| (it.kid.clone(), it)).collect::<BTreeMap<_, _>>().into_values().collect()
    }

    /// The files as they are, less the revoked keys. `None` if they have none.
    fn struck(&self, revoked: &[PartRevocation]) -> Option<Files> {
        jwks::without(&self.found.files, &by_kid(revoked))
    }

    /// Whether a key that stood in the store, and is to stay, is missing there.
    fn has_lost_keys(&self, wanted: &Files) -> bool {
        let [wanted, found] = [wanted, &self.found.files]
            .map(|files| jwks::parse_set(files.get(jwks::JWKS).map_or("", String::as_str)));
        let mut stood = self.staying.iter().flat_map(|(_, copy)| &copy.keys);
        stood.any(|(kid, standing)| {
            wanted
                .get(kid)
                .is_some_and(|jwk| mark(jwk) == standing.mark && found.get(kid) != Some(jwk))
        })
    }
}

fn by_kid(revoked: &[PartRevocation]) -> BTreeMap<String, Revocation> {
    let all = earliest(revoked.iter()).into_iter();
    all.map(|(kid, it)| (kid.to_owned(), it.item("").revocation)).collect()
}

/// In seconds. Whoever can write the bucket holds a rotation no longer by a `Cache-Control`.
const LONGEST_CACHE: u64 = 24 * 3600;
