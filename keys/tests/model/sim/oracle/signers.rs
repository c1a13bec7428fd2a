//! Signers issue the longest tokens they may. One is up to date, and one as far behind as allowed.

use keywright_keys::{Duration, ObjectRef, Period, Timestamp, Wake, ledger::Version};

use super::{Promise, accepts_next, allows};
use crate::{
    build::MARGINS,
    sim::{
        Sim,
        store::{BOTH, ELSEWHERE, Life, Store},
    },
};

impl Sim {
    pub(in crate::sim) fn sign(&mut self) {
        let timeline = &mut self.oracle.timeline;
        while timeline.get(1).is_some_and(|(at, _)| *at + MARGINS.signer_staleness < self.now) {
            timeline.pop_front();
        }
        let behind = timeline[0].1.clone();
        // The one that is up to date has the fastest clock, and so is first to see a wait end.
        let signers = [(self.store.clone(), MARGINS.clock_skew), (behind, Duration::ZERO)];
        for (signer, (view, clock_ahead)) in signers.iter().enumerate() {
            for index in BOTH {
                self.sign_for_profile(index, signer, view, self.now + *clock_ahead);
                self.sign_directly(index, view, self.now + *clock_ahead);
            }
        }
        BOTH.into_iter().for_each(|ring| self.sign_in_pods(ring));
        self.forget_withdrawn_copies();
    }

    fn sign_for_profile(&mut self, profile: usize, signer: usize, view: &Store, clock: Timestamp) {
        let selection = view.select(profile);
        let history = view.history(profile).filter(|_| view.profiles[profile].exists);
        let keys =
            history.map(|history| selection.signing_keys(history, MARGINS, &mut Wake::new(clock)));
        let key = keys.iter().flatten().next();
        let id = key.map(|key| key.candidate.version.key.id.clone());
        let last = std::mem::replace(&mut self.oracle.signing[profile][signer], id.clone());
        if last != id {
            self.log(format_args!("signer {signer} of profile {profile}: {last:?} -> {id:?}"));
            self.check_handover(profile, view, clock, last.as_deref(), id.as_deref());
        }
        let Some((key, id)) = key.zip(id) else { return };
        self.count("tokens");
        self.check_use(view, key.candidate.version);
        let expiry = self.now + key.max_ttl;
        if key.candidate.version.public_key.is_none() {
            let owed = self.oracle.secret_tokens.entry(id.clone()).or_insert(expiry);
            *owed = expiry.max(*owed);
            return self.owe(&id, expiry);
        }
        let holds = |kid: Option<&String>| kid == Some(&key.candidate.kid);
        let maps = self.store.maps_of(profile).filter(|(_, map)| holds(map.kids.get(&id)));
        let names: Vec<ObjectRef> = maps.map(|(name, _)| name.clone()).collect();
        let is_any_damaged = self.oracle.maps.keys().any(|name| self.is_damaged(name));
        if names.is_empty() && !is_any_damaged && !self.oracle.doomed.contains(&id) {
            self.breach(Promise::P2, format!("{id} signs for profile {profile} and is in no JWKS"));
        }
        for name in names.into_iter().filter(|name| is_offered(view, profile, name)) {
            let owed = self.oracle.tokens.entry((profile, name, id.clone())).or_insert(expiry);
            *owed = expiry.max(*owed);
        }
    }

    /// "What is signed outside a profile is covered for `retainFor`."
    fn sign_directly(&mut self, ring: usize, view: &Store, clock: Timestamp) {
        let ledger = view.ledger(ring).filter(|_| view.objects[ring].life == Life::Present);
        for key in &view.applied[ring].spec.keys {
            let Some(version) = ledger.and_then(|ledger| ledger.active(&key.name, clock)) else {
                continue;
            };
            self.check_use(view, version);
            if let Period::Finite(period) = key.retain_for {
                self.owe(&version.key.id, self.now + period);
            }
        }
    }

    fn owe(&mut self, id: &str, expiry: Timestamp) {
        let owed = self.oracle.direct.entry(id.into()).or_insert(expiry);
        *owed = expiry.max(*owed);
    }

    fn check_use(&mut self, view: &Store, version: &Version) {
        let id = &version.key.id;
        let key = self.oracle.keys[id].clone();
        if view.applied[key.ring].revoked.contains(id) {
            self.breach(Promise::P3, format!("{id} signs after its revocation"));
        }
        if key.retired_at.is_some_and(|at| at + MARGINS.signer_staleness < self.now) {
            self.breach(Promise::P4, format!("{id} signs after it was retired"));
        }
        let is_excused = key.may_be_destroyed || self.oracle.doomed.contains(id);
        if !is_excused && !self.has_private_part(version) {
            self.breach(Promise::P5, format!("{id} was destroyed while a signer still used it"));
        }
    }

    /// P1, each time that a signer changes keys.
    fn check_handover(
        &mut self,
        profile: usize,
        view: &Store,
        clock: Timestamp,
        last: Option<&str>,
        next: Option<&str>,
    ) {
        let kept = last.filter(|id| !self.is_taken_away(profile, view, clock, id));
        let Some(id) = next else {
            if let Some(last) = kept {
                self.breach(
                    Promise::P1,
                    format!("profile {profile} lost {last} before it had another"),
                );
            }
            return;
        };
        if self.oracle.doomed.contains(id) {
            // It may have left the JWKS since a signer that lags last looked.
            return;
        }
        let Some(name) = self.unready_verifier(profile, view, id) else {
            return self.count("handovers to a key that every verifier has");
        };
        if self.oracle.keys[id].is_hurried {
            // Exception: "the user said `--now`".
            self.count("early handovers by --now");
        } else if let Some(last) = kept.filter(|last| !self.is_newer(&name, last, id)) {
            let what = format!("{id} took over from {last} too soon for verifiers of {name}");
            self.breach(Promise::P1, what);
        } else {
            // Exception: "the profile has no other usable key".
            self.count("early handovers for want of another key");
        }
    }

    /// Whether verifiers of a ConfigMap have had `last` for no longer than `next`.
    fn is_newer(&self, name: &ObjectRef, last: &str, next: &str) -> bool {
        let since = |id| self.oracle.maps[name].since.get(id).copied().unwrap_or(Timestamp::MAX);
        since(last) >= since(next)
    }

    /// A ConfigMap whose slowest verifier, `publishAhead` behind, has not seen the key.
    fn unready_verifier(&mut self, profile: usize, view: &Store, id: &str) -> Option<ObjectRef> {
        let (ring, version) = view.version(id)?;
        version.public_key.as_ref()?;
        let lag = view.applied[ring].spec.publish_ahead;

        let names: Vec<ObjectRef> =
            self.store.maps_of(profile).map(|(name, _)| name.clone()).collect();
        for name in names.into_iter().filter(|name| is_offered(view, profile, name)) {
            let log = &self.oracle.maps[&name];
            let since = log.since.get(id).copied();
            // No signer can know of an edit before the operator has seen it.
            if since.is_some_and(|since| since + lag <= self.now) || self.is_damaged(&name) {
                continue;
            }

            // Exception: "a copy in another namespace has been unwritable for `publishAhead`".
            let refused_at = log.refused.get(id).filter(|_| name.namespace == ELSEWHERE);
            if refused_at.is_some_and(|at| *at + lag <= since.unwrap_or(self.now)) {
                self.count("handovers past an unwritable copy");
                continue;
            }
            return Some(name);
        }
        None
    }

    /// Whether people, and not the operator's own choice, have left the profile without this key.
    fn is_taken_away(&self, profile: usize, view: &Store, clock: Timestamp, id: &str) -> bool {
        let Some((ring, version)) = view.version(id) else { return true };
        let (key, spec) = (&self.oracle.keys[id], &view.applied[ring].spec);
        key.is_released
            || self.oracle.doomed.contains(id)
            || !allows(view, profile, ring, version)
            || view.ledger(ring).and_then(|ledger| ledger.ends_at).is_some_and(|end| end <= clock)
            || key.retired_at.is_some() && !accepts_next(view, profile, spec, &version.key.name)
    }
}

/// Whether the profile tells verifiers to read this ConfigMap. A former one is owed only the
/// tokens of its time.
fn is_offered(view: &Store, profile: usize, name: &ObjectRef) -> bool {
    let profile = &view.profiles[profile];
    (name.name == profile.spec.config_map || name.name == "keywright-jwks")
        && (name.namespace != ELSEWHERE || !profile.copy_to.is_empty())
}
