//! Workloads that sign, verify and encrypt, and a user who revokes.

use std::{
    collections::{BTreeMap, BTreeSet},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use rand::{Rng, rngs::StdRng, seq::IndexedRandom};
use serde_json::{Value, json};

use super::{
    CLOCK_SKEW, PUBLISH_AHEAD,
    availability::Availability,
    rings::Ring,
    stage::Stage,
    tally::{Breach, Tally},
    verifier::Verifier,
};
use crate::{Http, patiently};

/// How often each client signs.
pub(super) const PACE: Duration = Duration::from_millis(100);

pub(super) struct Clients<'a> {
    pub rings: &'a [Ring],
    pub availability: Availability<'a>,
    staleness: Duration,
    tally: &'a Tally,
    api: Http,
    signers: Vec<Http>,
    verifiers: Vec<Verifier>,
    /// For each ring, a verifier of its namespace's union.
    unions: Vec<Verifier>,
    /// For each ring, a verifier of its public URL.
    stores: Vec<Verifier>,
    /// When each kid first signed.
    first_signed: Mutex<BTreeMap<String, Instant>>,
    /// By when each is tried once more, shortly before it expires.
    waiting: Mutex<BTreeMap<Timestamp, Token>>,
    revoked: Mutex<Vec<Revoked>>,
    ciphertexts: Mutex<Vec<(usize, Value)>>,
    /// How long the operators and the control plane have been left alone.
    calm: Mutex<Duration>,
    /// While etcd is restored: the kids that its copy has published.
    in_copy: Mutex<Option<BTreeSet<String>>>,
}

#[derive(Clone)]
struct Token {
    ring: usize,
    text: String,
    kid: String,
    /// Every clock agrees that it has not expired until then.
    good_until: Timestamp,
}

#[derive(Clone)]
struct Revoked {
    token: Token,
    /// When the API server took the revocation, by the clock and in calm time.
    at: Option<(Instant, Duration)>,
    is_settled: bool,
}

impl<'a> Clients<'a> {
    pub(super) fn new(stage: &Stage, rings: &'a [Ring], tally: &'a Tally) -> anyhow::Result<Self> {
        let (token, patience) = (stage.cluster.caller("app")?, Duration::from_secs(2));
        let signers = stage.signers.iter().flatten();
        let signers: Vec<Http> =
            signers.map(|signer| signer.api.with_token(&token).with_deadline(patience)).collect();
        let api = stage.cluster.api.with_deadline(patience);
        let public = stage.public()?.with_deadline(patience);
        Ok(Self {
            stores: rings
                .iter()
                .map(|it| Verifier::new(public.clone(), it.public_path()))
                .collect(),
            rings,
            tally,
            availability: Availability::new(rings, tally, signers.clone()),
            staleness: Duration::from_secs(stage.staleness),
            signers,
            verifiers: rings
                .iter()
                .map(|ring| Verifier::new(api.clone(), ring.config_map_path()))
                .collect(),
            unions: rings
                .iter()
                .map(|ring| Verifier::new(api.clone(), ring.union_path()))
                .collect(),
            first_signed: Mutex::default(),
            api,
            waiting: Mutex::default(),
            revoked: Mutex::default(),
            ciphertexts: Mutex::default(),
            calm: Mutex::default(),
            in_copy: Mutex::default(),
        })
    }

    pub(super) fn step(&self, random: &mut StdRng) {
        let (ring, replica) =
            (random.random_range(..self.rings.len()), random.random_range(..2usize));
        let began = Instant::now();
        if let Ok(token) = self.sign(ring, replica) {
            self.check_new(&token, began);
            self.check(&token, 1 - replica);
            let again =
                token.good_until - SignedDuration::from_millis(random.random_range(500..2000));
            self.waiting.lock().insert(again + began.elapsed(), token);
        }
        while let Some(token) = self.due() {
            self.check(&token, replica);
        }
        if self.rings[ring].encrypts
            && let Ok(reply) =
                self.ask(ring, replica, "keyobjects", "encrypt", &json!({"plaintext": DATA}))
        {
            self.ciphertexts.lock().push((ring, json!({"ciphertext": reply["ciphertext"]})));
        }
    }

    /// Revokes the key that one of the rings signs with.
    pub(super) fn revoke(&self, random: &mut StdRng) -> anyhow::Result<()> {
        let rings: Vec<usize> =
            (0..self.rings.len()).filter(|ring| self.rings[*ring].gets_revoked).collect();
        let token = patiently(|| self.sign(*rings.choose(random).context("too few keys")?, 0))?;
        let path = self.rings[token.ring].api_path("keyobjects");
        let mut revoked = self.revoked.lock();
        revoked.push(Revoked { token: token.clone(), at: None, is_settled: false });
        let of_ring = revoked.iter().filter(|other| other.token.ring == token.ring);
        let kids: BTreeSet<&String> = of_ring.map(|other| &other.token.kid).collect();
        let list: Vec<Value> =
            kids.iter().map(|kid| json!({"kid": kid, "reason": "compromised"})).collect();
        drop(revoked);
        patiently(|| self.api.patch(&path, &json!({"spec": {"revoke": list}}))?.ok())?;
        let at = Some((Instant::now(), *self.calm.lock()));
        self.revoked.lock().last_mut().context("no revocation")?.at = at;
        self.tally.add("revocations", 1);
        Ok(())
    }

    /// Runs `restore`, which takes the ConfigMaps back to how they are now, and waits until they
    /// are repaired. Nothing can keep a newer key in them meanwhile.
    pub(super) fn across_restore(
        &self,
        restore: impl FnOnce() -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let sets = self.verifiers.iter().map(|verifier| patiently(|| verifier.kids()));
        let kids = sets.collect::<anyhow::Result<Vec<_>>>()?.into_iter().flatten().collect();
        *self.in_copy.lock() = Some(kids);
        restore()?;
        patiently(|| {
            let tokens = self.waiting.lock().clone().into_values();
            let of_each_key: BTreeMap<_, _> = tokens.map(|it| (it.kid.clone(), it)).collect();
            of_each_key.values().filter(|token| self.is_valid(token)).try_for_each(|token| {
                let is_back = self.verifiers[token.ring].accepts_afresh(&token.text)?;
                ensure!(is_back, "{} is not published again", self.name(token));
                Ok(())
            })
        })?;
        *self.in_copy.lock() = None;
        Ok(())
    }

    /// Waits until the last revocation is carried out, and is in the ledger.
    pub(super) fn await_last_revocation(&self) -> anyhow::Result<()> {
        let token = self.revoked.lock().last().context("no revocation")?.token.clone();
        patiently(|| {
            let ring = self.api.get(&self.rings[token.ring].api_path("keyobjects"))?.ok()?;
            let is_seen = ring["status"]["observedGeneration"] == ring["metadata"]["generation"];
            ensure!(is_seen, "the revocation of {} is not on record", self.name(&token));
            ensure!(!self.is_published(&token)?, "{} is still published", self.name(&token));
            Ok(())
        })
    }

    /// Lets time pass in which a leader can work.
    pub(super) fn rest(&self, length: Duration) {
        thread::sleep(length);
        *self.calm.lock() += length;
    }

    pub(super) fn check_revoked(&self) {
        let all = self.revoked.lock().clone();
        for (index, Revoked { token, at, is_settled }) in all.into_iter().enumerate() {
            let Some((at, calm)) = at.filter(|_| !is_settled) else { continue };
            let mut accepted_by = Vec::new();
            if at.elapsed() > self.staleness {
                for verdict in (0..2).flat_map(|replica| self.verdict(&token, replica)) {
                    self.tally.add("revoked keys tried", 1);
                    accepted_by.extend(verdict.is_none().then_some("a signer"));
                }
            }
            let is_due = *self.calm.lock() - calm >= CONFIG_MAP_BOUND;
            let accepts = is_due.then(|| self.is_published(&token));
            accepted_by.extend(matches!(accepts, Some(Ok(true))).then_some("the ConfigMap"));
            self.revoked.lock()[index].is_settled = matches!(accepts, Some(Ok(_)));
            for who in accepted_by {
                let words = format!("{who} has {} after {:.1?}", self.name(&token), at.elapsed());
                self.tally.breach(Breach::RevokedKeyAccepted, words);
            }
        }
    }

    /// Once all is healed: each ring signs, each revoked key is gone, and each ciphertext opens.
    pub(super) fn finish(&self) {
        let must = |kind: Breach, attempt: &dyn Fn() -> anyhow::Result<()>| {
            // One failure is enough, and each costs a long wait.
            let result = if self.tally.breaches().is_empty() { patiently(attempt) } else { Ok(()) };
            result
                .unwrap_or_else(|error| self.tally.breach(kind, format!("at the end: {error:#}")));
        };
        for ring in 0..self.rings.len() {
            must(Breach::KeyLost, &|| self.sign(ring, 0).map(drop));
        }
        for Revoked { token, .. } in self.revoked.lock().iter() {
            must(Breach::RevokedKeyAccepted, &|| {
                ensure!(!self.is_published(token)?, "{}", self.name(token));
                Ok(())
            });
        }
        for (ring, body) in self.ciphertexts.lock().iter() {
            self.tally.add("ciphertexts opened at the end", 1);
            must(Breach::KeyLost, &|| {
                let reply = self.ask(*ring, 0, "keyobjects", "decrypt", body)?;
                ensure!(reply["plaintext"] == DATA, "another plaintext: {reply}");
                Ok(())
            });
        }
    }

    fn is_published(&self, token: &Token) -> anyhow::Result<bool> {
        Ok(self.verifiers[token.ring].accepts_afresh(&token.text)?
            || self.unions[token.ring].accepts_afresh(&token.text)?)
    }

    /// Whether a key may have taken over from a revoked one a moment ago, with no wait. That is the
    /// promise's own exception: the profile has no other usable key.
    fn may_be_early(&self, token: &Token) -> bool {
        let first = *self.first_signed.lock().entry(token.kid.clone()).or_insert_with(Instant::now);
        first.elapsed() < Duration::from_secs(PUBLISH_AHEAD).max(self.staleness)
            && self.revoked.lock().iter().any(|revoked| revoked.token.ring == token.ring)
    }

    fn check_new(&self, token: &Token, asked_at: Instant) {
        let is_late = |revoked: &Revoked| {
            revoked.token.kid == token.kid
                && revoked.at.is_some_and(|(at, _)| asked_at > at + self.staleness)
        };
        if self.revoked.lock().iter().any(is_late) {
            self.tally
                .breach(Breach::RevokedKeyAccepted, format!("it signs with {}", self.name(token)));
        }
    }

    fn check(&self, token: &Token, replica: usize) {
        let (verifier, may_be_early) = (&self.verifiers[token.ring], self.may_be_early(token));
        let is_newer_than_copy =
            self.in_copy.lock().as_ref().is_some_and(|it| !it.contains(&token.kid));
        let by_cache = match verifier.accepts(&token.text) {
            Ok(false) if is_newer_than_copy => {
                Err(anyhow::anyhow!("the restore took the key away"))
            }
            Ok(false) if may_be_early => verifier.accepts_afresh(&token.text),
            verdict => verdict,
        };
        let by_cache =
            by_cache.map(|accepts| (!accepts).then(|| "the key is not in the set".to_owned()));
        self.judge(token, "a cache", by_cache);
        // A key that takes over from a revoked one does not wait for a store that is down.
        let ring = &self.rings[token.ring];
        if ring.has_store && !ring.gets_revoked {
            let accepts = self.stores[token.ring].accepts(&token.text);
            let rejection =
                accepts.map(|it| (!it).then(|| "the key is not in the store".to_owned()));
            self.judge(token, "a cache of the store", rejection);
        }
        let by_signer = self.verdict(token, replica);
        // A replica that lags has no way to read again.
        if !(may_be_early
            && by_signer.as_ref().is_ok_and(|reason| reason.as_deref() == Some("UnknownKid")))
        {
            self.judge(token, "a signer", by_signer);
        }
    }

    fn is_valid(&self, token: &Token) -> bool {
        Timestamp::now() < token.good_until
            && self.revoked.lock().iter().all(|revoked| revoked.token.kid != token.kid)
    }

    fn judge(&self, token: &Token, who: &str, rejection: anyhow::Result<Option<String>>) {
        match rejection {
            _ if !self.is_valid(token) => {}
            Ok(None) => self.tally.add(&format!("verifying: accepted by {who}"), 1),
            Ok(Some(reason)) => {
                let words = format!("{who} rejects {}: {reason}", self.name(token));
                self.tally.breach(Breach::ValidTokenRejected, words);
            }
            Err(_) => self.tally.add(&format!("verifying: no answer from {who}"), 1),
        }
    }

    fn due(&self) -> Option<Token> {
        let mut waiting = self.waiting.lock();
        waiting
            .first_entry()
            .filter(|entry| *entry.key() <= Timestamp::now())
            .map(|entry| entry.remove())
    }

    fn sign(&self, ring: usize, replica: usize) -> anyhow::Result<Token> {
        let reply = self.ask(ring, replica, "signingprofiles", "sign", &json!({"claims": {}}))?;
        let field =
            |name: &str| reply[name].as_str().map(str::to_owned).context("a field is missing");
        let expires_at: Timestamp = field("expiresAt")?.parse()?;
        let good_until = expires_at - Duration::from_secs(CLOCK_SKEW) / 2;
        Ok(Token { ring, text: field("token")?, kid: field("kid")?, good_until })
    }

    /// Why one signer finds a token not valid.
    fn verdict(&self, token: &Token, replica: usize) -> anyhow::Result<Option<String>> {
        let path = self.rings[token.ring].signer_path("signingprofiles", "verify");
        let reply = self.signers[replica].post(&path, &json!({"token": token.text}))?.ok()?;
        Ok((reply["valid"] != true)
            .then(|| reply["reason"].as_str().unwrap_or_default().to_owned()))
    }

    /// As through a Service: if one replica fails, the other is tried.
    fn ask(
        &self,
        ring: usize,
        replica: usize,
        resource: &str,
        verb: &str,
        body: &Value,
    ) -> anyhow::Result<Value> {
        let path = self.rings[ring].signer_path(resource, verb);
        let ask = |replica: usize| self.signers[replica].post(&path, body)?.ok();
        ask(replica).or_else(|_| ask(1 - replica))
    }

    fn name(&self, token: &Token) -> String {
        format!("the key {} of {}", token.kid, self.rings[token.ring].name)
    }
}

const DATA: &str = "a2VlcCB0aGlz";
/// A lapsed Lease, and the longest pause between tries.
const CONFIG_MAP_BOUND: Duration = Duration::from_secs(super::LEASE + 30);
