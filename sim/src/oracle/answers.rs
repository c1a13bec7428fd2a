//! Checks of what the signers answer. Signatures are verified here, with none of Keywright's code.

use std::collections::BTreeMap;

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, ED25519, UnparsedPublicKey};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use jiff::Timestamp;
use keywright_keys::ledger::State;
use serde_json::Value;

use super::{Key, Promise, published};
use crate::{
    Sim,
    api_server::{Place, Resource},
    faults::Fault,
    manifests::Ring,
    manifests::{DATA, MIRROR},
    process::Who,
    time::{Millis, SECOND, millis, show},
    workloads::{Answer, PLAINTEXT, Question},
};

#[derive(Clone)]
pub(crate) struct Token {
    pub profile: usize,
    pub text: String,
    pub expires_at: Millis,
    key: String,
    /// When the profile first had its kid.
    listed_at: Millis,
}

#[derive(Clone)]
pub(crate) struct Ciphertext {
    pub text: String,
    key: String,
}

#[derive(Default)]
pub(super) struct Answers {
    /// When each signer was last asked to sign for each profile, and with which key it did.
    pub signing: BTreeMap<(Who, usize), (Millis, Option<String>)>,
    /// The sets that signers have served of each profile, and when.
    served: Vec<(usize, Millis, String)>,
}

impl Sim {
    pub(crate) fn check_answer(&mut self, question: Question, answer: &Answer) {
        let Answer { signer, asked_at, status, ref body } = *answer;
        let cut_since =
            self.oracle.cut_since.get(&signer).filter(|_| self.has(&Fault::Cut(signer)));
        if status == 200 && cut_since.is_some_and(|since| since + self.staleness() < asked_at) {
            self.breach(Promise::P8, format!("{signer} answers, and has long been cut off"));
        }
        match question {
            Question::Sign(profile) if status == 200 => self.check_token(profile, answer),
            Question::Sign(profile) if status == 404 || body["reason"] == "NoUsableKey" => {
                self.check_handover(profile, answer, None);
            }
            Question::Set(profile) if status == 200 => {
                self.oracle.answers.served.push((profile, asked_at, body.to_string()));
            }
            Question::Verify(token) => self.check_verdict(&token, answer),
            Question::Encrypt if status == 200 => self.note_ciphertext(answer),
            Question::Decrypt(ciphertext) => self.check_plaintext(&ciphertext, answer),
            _ => self.count("requests refused"),
        }
    }

    fn check_token(&mut self, profile: usize, answer: &Answer) {
        self.count("tokens");
        let [text, kid] = ["token", "kid"].map(|field| answer.body[field].as_str().unwrap());
        let (name, listed_at) = self.oracle.kids[&(profile, kid.into())].clone();
        let claims: Value =
            serde_json::from_slice(&decode(text.split('.').nth(1).unwrap())).unwrap();
        let expires_at = millis(Timestamp::from_second(claims["exp"].as_i64().unwrap()).unwrap());
        let token = Token { profile, text: text.into(), expires_at, key: name.clone(), listed_at };
        self.check_use(&name, answer);
        if self.check_handover(profile, answer, Some((kid, &name))) {
            self.check_signature(&token, kid);
        }
        for place in self.offered_sets(profile) {
            let set = self.oracle.published.entry(place).or_default();
            if set.jwks.contains_key(kid) {
                let owed = set.owed.entry(kid.into()).or_default();
                *owed = (owed.0.max(expires_at), name.clone());
            }
        }
        if profile == 0 {
            self.note_issuers_debt(kid, &name, expires_at);
        }
        self.oracle.tokens.push(token);
    }

    /// P3 and P4: a signer stops using a key within its staleness.
    fn check_use(&mut self, name: &str, answer: &Answer) {
        let (key, what) = (&self.oracle.keys[name], self.oracle.describe(name));
        let is_long_ago = |at: Millis| at + self.staleness() < answer.asked_at;
        if key.revoked_at.is_some_and(is_long_ago) {
            self.breach(Promise::P3, format!("{} uses {what}, which is revoked", answer.signer));
        } else if key.retired_at.is_some_and(is_long_ago)
            // A restored store lacks the newer key until an operator has written it back.
            && self.oracle.restored_at.is_none_or(is_long_ago)
        {
            self.breach(Promise::P4, format!("{} uses {what}, which is retired", answer.signer));
        }
    }

    /// P2: a new token verifies with a JWK that is published.
    fn check_signature(&mut self, token: &Token, kid: &str) {
        let (key, sets) = (&self.oracle.keys[&token.key], &self.oracle.published);
        let (signed, signature) = token.text.rsplit_once('.').unwrap();
        let verifies = |jwk: &Value| {
            let (x, signature) = (decode(published::name(jwk)), decode(signature));
            let key = match jwk["y"].as_str().map(decode) {
                Some(y) => {
                    UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, [vec![4], x, y].concat())
                }
                None => UnparsedPublicKey::new(&ED25519, x),
            };
            key.verify(signed.as_bytes(), &signature).is_ok()
        };
        let is_excused = key.is_doomed
            || key.blueprint.spec.algorithm.is_symmetric()
            || token.expires_at <= self.now
            || sets.values().any(|set| set.damaged_at > Some(key.made_at));
        if !sets.values().filter_map(|set| set.jwks.get(kid)).any(verifies) && !is_excused {
            let what = self.oracle.describe(&token.key);
            self.breach(Promise::P2, format!("a token of {what} verifies with no published key"));
        }
    }

    /// P1, when a signer changes keys or loses its key. Says whether it has.
    fn check_handover(
        &mut self,
        profile: usize,
        answer: &Answer,
        next: Option<(&str, &str)>,
    ) -> bool {
        let (signer, name) = (answer.signer, next.map(|(_, name)| name.to_owned()));
        let known = self.oracle.answers.signing.entry((signer, profile)).or_default();
        if answer.asked_at < known.0 {
            return false;
        }
        let (last_at, last) = std::mem::replace(known, (answer.asked_at, name.clone()));
        if last == name {
            return false;
        }
        let [from, to] = [&last, &name]
            .map(|it| it.as_ref().map_or("nothing".into(), |it| self.oracle.describe(it)));
        let what =
            format!("{signer} signs for {} with {to}", self.manifests.profiles[profile].name);
        self.note(format_args!("{what} {}", answer.body["detail"].as_str().unwrap_or_default()));
        // After a long silence, any number of things may have happened to the last key.
        let last = last.filter(|_| answer.asked_at < last_at + 15 * SECOND);
        let has_no_other = |last: String| {
            self.is_taken_away(profile, &self.oracle.keys[&last])
                || next.is_some_and(|(_, next)| self.is_no_better(profile, &last, next))
        };
        if last.is_none_or(has_no_other) {
            self.count("handovers for want of another key");
        } else if let Some(why) =
            next.map_or(Some("too soon".into()), |it| self.objection(profile, it))
        {
            self.breach(Promise::P1, format!("{what} after {from}: {why}"));
        } else {
            self.count("handovers to a key that every verifier has");
        }
        true
    }

    /// Whether people have left the profile without this key, or without one that followed it.
    fn is_taken_away(&self, profile: usize, key: &Key) -> bool {
        let Some(ring) = key.ring else { return true };
        self.oracle.restored_at >= Some(key.made_at)
            || self.oracle.line_of(key).any(|key| {
                let mut states = self.oracle.manifests_since(key.made_at);
                key.is_doomed
                    || key.is_hurried
                    || states.any(|it| {
                        !it.allows(profile, ring, key)
                            || it.rings[ring].is_renamed != self.manifests.rings[ring].is_renamed
                    })
            })
    }

    /// Whether `last` has itself not stood for `publishAhead`, and came no earlier than `next`.
    fn is_no_better(&self, profile: usize, last: &str, next: &str) -> bool {
        let since = |name: &str| {
            let kids = self.oracle.kids.iter().filter(|((it, _), _)| *it == profile);
            let sets = self.offered_sets(profile);
            // A set that could not be written has got it later than the history did.
            let latest = |kid: &String, listed_at: Millis| {
                let own = sets.iter().filter(|place| place.namespace != MIRROR);
                let sets = own.filter_map(|place| self.oracle.published.get(place));
                sets.filter_map(|set| set.since.get(kid).copied()).fold(listed_at, Millis::max)
            };
            kids.filter(|(_, (key, _))| key == name)
                .map(|((_, kid), (_, at))| latest(kid, *at))
                .max()
        };
        let lag = |name: &str| self.oracle.least(&self.oracle.keys[name], |it| it.publish_ahead);
        let lag = lag(last).max(lag(next));
        since(last)
            .zip(since(next))
            .is_some_and(|(last, next)| next <= last && self.now < last + lag)
    }

    /// Why a verifier that is `publishAhead` behind may lack this key.
    fn objection(&mut self, profile: usize, (kid, name): (&str, &str)) -> Option<String> {
        let key = &self.oracle.keys[name].clone();
        if key.blueprint.spec.algorithm.is_symmetric() || key.is_hurried || key.is_doomed {
            return None;
        }
        let lag = self.oracle.least(key, |ring| ring.publish_ahead);
        if let Some(why) = (profile == 0).then(|| self.issuers_objection(kid, key, lag)).flatten() {
            return Some(why);
        }
        let is_lacking = |place: &Place| {
            let Some(set) = self.oracle.published.get(place) else { return false };
            let since = set.since.get(kid).copied().unwrap_or(self.now);
            // "A copy in another namespace is unwritable", and has been for the whole wait.
            let is_left_behind = place.namespace == MIRROR
                && set.refused_at.get(kid).is_some_and(|refused_at| refused_at + lag <= since);
            since > 0 && self.now < since + lag && !is_left_behind && !set.jwks.is_empty()
        };
        if let Some(place) = self.offered_sets(profile).into_iter().find(is_lacking) {
            return Some(format!("{place} has not had it for {}s", lag / SECOND));
        }
        let mut served = self.oracle.answers.served.iter().rev().filter(|it| it.0 == profile);
        let (_, at, _) = served.find(|(_, at, set)| self.now < at + lag && !set.contains(kid))?;
        Some(format!("a signer served the set without it at {}", show(*at)))
    }

    /// The ConfigMaps that a profile tells verifiers to read. One under a former name is not.
    pub(super) fn offered_sets(&self, profile: usize) -> Vec<Place> {
        let copies = self.oracle.offered.get(&profile).into_iter().flatten();
        copies.map(|it| Resource::ConfigMap.at(&it.namespace, &it.name)).collect()
    }

    /// P2 and P3 at the route `verify`. A signer may say that it cannot tell, but not lie.
    fn check_verdict(&mut self, token: &Token, answer: &Answer) {
        let (key, body) = (&self.oracle.keys[&token.key], &answer.body);
        let what = format!(
            "{} says {} of a token of {}",
            answer.signer,
            brief(answer),
            self.oracle.describe(&token.key)
        );
        if body["valid"] == true {
            if key.revoked_at.is_some_and(|at| at + self.staleness() < answer.asked_at) {
                self.breach(Promise::P3, what);
            }
            return self.count("tokens verified by a signer");
        }
        let has_expired = token.expires_at <= self.now + self.margins.clock_skew.as_millis();
        // A signer that is behind is a verifier like any other to a key that signs early, as P1 allows.
        // It may not have heard of the key's profile either.
        let is_unknown = body["reason"] == "UnknownKid" || answer.status == 404;
        let is_early = is_unknown && answer.asked_at < token.listed_at + self.staleness();
        if !key.is_doomed && !has_expired && !is_early && !self.may_refuse(answer) {
            self.breach(Promise::P2, what);
        }
    }

    fn note_ciphertext(&mut self, answer: &Answer) {
        let keys = self.oracle.keys.iter().filter(|(_, key)| key.ring == Some(DATA));
        // After a restore, a standby that never encrypted may have the same Key ID.
        let named = keys.filter(|(_, key)| answer.body["keyID"] == key.blueprint.key_id);
        let found = named.max_by_key(|(_, key)| (key.state == State::Valid, key.activated_at));
        let key = found.expect("a signer uses only keys that were stored").0.clone();
        self.check_use(&key, answer);
        let text = answer.body["ciphertext"].as_str().unwrap().into();
        self.oracle.ciphertexts.push(Ciphertext { text, key });
    }

    fn check_plaintext(&mut self, ciphertext: &Ciphertext, answer: &Answer) {
        if answer.body["plaintext"] == PLAINTEXT {
            return self.count("ciphertexts opened");
        }
        // The keys of a deleted KeyObject are kept, and cannot be used until it is applied again.
        let since = answer.asked_at.saturating_sub(3 * self.staleness());
        let is_away =
            |it: &Ring| it.is_deleted || it.is_renamed != self.manifests.rings[DATA].is_renamed;
        let is_deleted = self.oracle.manifests_since(since).any(|it| is_away(&it.rings[DATA]));
        // Whatever was encrypted decrypts or can be made to, unless someone has named its version.
        let key = &self.oracle.keys[&ciphertext.key];
        let held_by = |since, holds: &dyn Fn(&Ring) -> bool| {
            !self.oracle.has_all_back
                && self.oracle.manifests_since(since).any(|it| holds(&it.rings[DATA]))
        };
        let is_held = match answer.body["reason"].as_str() {
            Some("Disabled") => held_by(since, &|ring| ring.disable.contains(&key.blueprint.id)),
            Some("Expired") => {
                self.oracle.is_named_to_destroy(key) || held_by(0, &|it| it.lets_data_expire)
            }
            // A restore brings back the record of a destroyed key, and not the key.
            _ => self.oracle.restored_at.is_some() && key.is_destroyed_by_name,
        };
        if is_held {
            self.count("ciphertexts that a named version refuses");
        } else if !key.is_doomed && !is_deleted && !self.may_refuse(answer) {
            let (signer, key) = (answer.signer, self.oracle.describe(&ciphertext.key));
            self.breach(
                Promise::P2,
                format!("{signer} says {} of data under {key}", brief(answer)),
            );
        }
    }

    /// "Try again" is an answer while something is wrong. So is anything just after a restore of etcd.
    fn may_refuse(&self, answer: &Answer) -> bool {
        answer.status == 503 && !self.is_calm(answer.asked_at)
            || self.oracle.restored_at.is_some_and(|at| answer.asked_at < at + 10 * SECOND)
    }
}

fn brief(answer: &Answer) -> String {
    format!("{} {} ({})", answer.status, answer.body["reason"], answer.body["detail"])
}

fn decode(text: &str) -> Vec<u8> {
    URL_SAFE_NO_PAD.decode(text).unwrap()
}
