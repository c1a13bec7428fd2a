//! What a KeyPolicy forbids. The webhook, the controllers and `lint` all ask here.

use crate::{
    Algorithm, Duration, KeySpec, ObjectRef, Problem, Reason,
    lifecycle::{RingKey, RingSpec},
    profile::{ProfileSpec, Sharing},
};

/// A KeyPolicy's spec, checked. By default it forbids nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    /// The KeyPolicy's name.
    pub name: String,
    /// If not, it only warns.
    pub denies: bool,
    /// Empty allows any.
    pub algorithms: Vec<Algorithm>,
    /// The least size of an RSA key.
    pub min_rsa_bits: Option<u32>,
    /// Empty allows any.
    pub providers: Vec<String>,
    /// The longest that a version may stay active.
    pub max_rotation_period: Option<Duration>,
    /// The longest life of a token.
    pub max_ttl: Option<Duration>,
    /// `allowExport: false`.
    pub forbids_export: bool,
    /// `allowImport: false`.
    pub forbids_import: bool,
    /// `allowSharing: false`.
    pub forbids_sharing: bool,
    /// For each namespace.
    pub max_key_objects: Option<usize>,
}

/// One way in which an object breaks one policy.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Violation {
    /// The policy's name.
    pub policy: String,
    /// Whether that policy refuses it.
    pub denies: bool,
    /// It names the field, the policy and a value that would pass.
    pub message: String,
    /// For a profile: the KeyObject of another namespace that is at fault.
    pub lender: Option<ObjectRef>,
    /// For a profile: the longest life of a token that would pass.
    pub max_ttl: Option<Duration>,
    /// Tells it from the policy's other violations, wherever its entry moves in a list.
    subject: String,
    /// How far it goes past the limit.
    excess: u64,
}

impl Violation {
    /// Whether `earlier` has it too, and no less badly.
    pub fn is_among(&self, earlier: &[Self]) -> bool {
        earlier.iter().any(|it| {
            (&it.policy, &it.subject, &it.lender) == (&self.policy, &self.subject, &self.lender)
                && it.excess >= self.excess
        })
    }

    /// All of them as one problem.
    pub fn problem<'a>(all: impl IntoIterator<Item = &'a Self>) -> Option<Problem> {
        let messages: Vec<&str> = all.into_iter().map(|it| it.message.as_str()).collect();
        (!messages.is_empty()).then(|| Problem::new(Reason::PolicyViolation, messages.join(". ")))
    }
}

impl Policy {
    /// What a KeyObject breaks. `older` is how many others of its namespace come before it.
    pub fn check_key_object(
        &self,
        ring: &RingSpec,
        sharing: &Sharing,
        older: impl FnOnce() -> usize,
    ) -> Vec<Violation> {
        let mut found = self.check_ring(ring, |_| true);
        let lists =
            [("shareWith", &sharing.share_with), ("shareSigningWith", &sharing.share_signing_with)];
        for (field, guests) in lists.into_iter().filter(|_| self.forbids_sharing) {
            found.extend(guests.iter().map(|guest| {
                let words = format!("does not allow sharing with {guest}; remove it");
                self.violation(&format!("spec.{field}"), format!("{field} {guest}"), 0, words)
            }));
        }
        if let Some(most) = self.max_key_objects.filter(|most| older() >= *most) {
            let words = format!(
                "allows {most} KeyObjects in a namespace; delete one, or add these keys to another"
            );
            found.push(self.violation("metadata.name", "count".into(), 0, words));
        }
        found
    }

    /// What a profile breaks. `borrowed` are the rings of other namespaces that it may use.
    pub fn check_profile(
        &self,
        profile: &ProfileSpec,
        borrowed: &[(ObjectRef, RingSpec)],
    ) -> Vec<Violation> {
        let mut found = Vec::new();
        let ttl = profile.max_ttl.unwrap_or(ProfileSpec::USUAL_TTL);
        if let Some(most) = self.max_ttl.filter(|most| ttl > *most) {
            let words = format!("lets a token live for {most}, and not {ttl}; set it to {most}");
            let violation =
                self.violation("spec.token.maxTTL", "ttl".into(), ttl.as_millis(), words);
            found.push(Violation { max_ttl: Some(most), ..violation });
        }
        for (lender, ring) in borrowed {
            let takes = |key: &RingKey| profile.rank(key.spec.algorithm, &ring.provider).is_some();
            let broken = self.check_ring(ring, takes).into_iter();
            found.extend(broken.filter(|_| ring.keys.iter().any(takes)).map(|it| Violation {
                message: format!("spec.keyObjects: in the borrowed {lender}, {}", it.message),
                lender: Some(lender.clone()),
                ..it
            }));
        }
        found
    }

    /// What a key of this kind breaks. An import's real size is known only once it is read.
    pub fn check_key(&self, field: &str, name: &str, key: KeySpec) -> Vec<Violation> {
        let (mut found, algorithm) = (Vec::new(), key.algorithm);
        if !self.algorithms.is_empty() && !self.algorithms.contains(&algorithm) {
            let allowed = Algorithm::list(&self.algorithms);
            let words = format!("does not allow {algorithm}; use one of {allowed}");
            let field = format!("{field}.algorithm");
            found.push(self.violation(&field, format!("algorithm {name} {algorithm}"), 0, words));
        }
        if let Some((least, bits)) = self.min_rsa_bits.zip(key.bits).filter(|(a, b)| b < a) {
            let passing = [2048, 3072].into_iter().find(|it| *it >= least).unwrap_or(4096);
            let words = format!("does not allow RSA keys of {bits} bits; use {passing}");
            let (field, excess) = (format!("{field}.bits"), u64::from(least - bits));
            found.push(self.violation(&field, format!("bits {name}"), excess, words));
        }
        found
    }

    fn check_ring(&self, ring: &RingSpec, takes: impl Fn(&RingKey) -> bool) -> Vec<Violation> {
        let mut found = Vec::new();
        let keys: Vec<_> = ring.keys.iter().enumerate().filter(|(_, key)| takes(key)).collect();
        for (index, key) in &keys {
            let field = format!("spec.keys[{index}]");
            found.extend(self.check_key(&field, &key.name, key.spec));
            if self.forbids_import && key.imported {
                let words = "does not allow imports; remove it, and a key is made".into();
                let subject = format!("import {}", key.name);
                found.push(self.violation(&format!("{field}.import"), subject, 0, words));
            }
        }
        if !self.providers.is_empty() && !self.providers.contains(&ring.provider) {
            let (provider, allowed) = (&ring.provider, self.providers.join(", "));
            let words = format!("does not allow the provider {provider}; use one of {allowed}");
            found.push(self.violation(
                "spec.providerRef",
                format!("provider {provider}"),
                0,
                words,
            ));
        }
        let exports = [("secretName", ring.export.is_some()), ("api", ring.exports_by_api)];
        for (way, _) in exports.into_iter().filter(|(_, is_on)| *is_on && self.forbids_export) {
            let words = "does not allow exports; remove export, and use the signer".into();
            found.push(self.violation(&format!("spec.export.{way}"), way.into(), 0, words));
        }
        // A ring that ends in time needs no rotation.
        let limit = self.max_rotation_period;
        if let Some(most) = limit.filter(|most| ring.expire_after.is_none_or(|life| life > *most)) {
            found.extend(self.check_rotation(ring, &keys, most));
        }
        found
    }

    /// Whatever can keep a version active for longer than `most`.
    fn check_rotation(
        &self,
        ring: &RingSpec,
        keys: &[(usize, &RingKey)],
        most: Duration,
    ) -> Vec<Violation> {
        let mut found = Vec::new();
        let mut note = |field: &str, subject: &str, excess: u64, fix: &str| {
            let words = format!("asks for a rotation every {most}; {fix}");
            found.push(self.violation(field, format!("rotation {subject}"), excess, words));
        };
        if ring.suspend {
            note("spec.suspend", "suspend", 0, "set it to false");
        }
        if ring.timing.needs_approval {
            note("spec.rotation.approval", "approval", 0, "set it to Automatic");
        }
        for (index, key) in keys {
            if !key.rotate {
                let (field, name) = (format!("spec.keys[{index}].rotate"), &key.name);
                note(&field, &format!("pinned {name}"), 0, "set it to true");
            }
            if key.certificate.as_ref().is_some_and(|it| it.is_external) {
                let (field, name) = (format!("spec.keys[{index}].certificate.issuer"), &key.name);
                note(&field, &format!("issuer {name}"), 0, "set it to SelfSigned");
            }
        }
        let closed = ring.timing.window.as_ref().map(|it| it.longest_wait()).unwrap_or_default();
        let every = ring.every.finite().map_or(u64::MAX, Duration::as_millis);
        let longest = every.max(ring.publish_ahead.as_millis()).saturating_add(closed.as_millis());
        let room = Duration::millis(most.as_millis().saturating_sub(closed.as_millis()));
        if longest > most.as_millis() {
            let (field, fix) = match () {
                () if room == Duration::ZERO => {
                    ("window", format!("it stays closed for up to {closed}, so open it more often"))
                }
                () if every <= room.as_millis() => ("publishAhead", format!("set it below {room}")),
                () if closed == Duration::ZERO => ("every", format!("set it to {room}")),
                () => ("every", format!("the window can add {closed}, so set it to {room}")),
            };
            note(&format!("spec.rotation.{field}"), "period", longest, &fix);
        }
        found
    }

    fn violation(&self, field: &str, subject: String, excess: u64, words: String) -> Violation {
        Violation {
            policy: self.name.clone(),
            denies: self.denies,
            message: format!("{field}: the KeyPolicy {} {words}", self.name),
            lender: None,
            max_ttl: None,
            subject,
            excess,
        }
    }
}
