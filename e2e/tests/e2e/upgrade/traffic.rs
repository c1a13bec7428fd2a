//! Workloads that sign and encrypt at each signer, and have every signer check the result.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Weak},
    thread,
};

use anyhow::ensure;
use keywright_e2e::Http;
use parking_lot::{FairMutex, FairMutexGuard};

use super::*;
use crate::backends::assert_verified;

/// The workloads of the namespace `team`. They stop when this is dropped.
pub struct Callers(Arc<FairMutex<State>>);

#[derive(Default)]
pub struct State {
    /// One for each signer that is in service.
    signers: Vec<Workload>,
    profiles: Vec<&'static str>,
    /// The KeyObjects that encrypt.
    ciphers: Vec<&'static str>,
    /// The kids whose revocation has been asked for.
    revoked: BTreeSet<String>,
    /// The profile whose signing key is being revoked.
    handing_over: Option<&'static str>,
    /// The first token of each kid.
    tokens: BTreeMap<String, Signed>,
    /// The first ciphertext of each version, with its KeyObject.
    ciphertexts: BTreeMap<String, (&'static str, Value)>,
    rounds: usize,
    failures: Vec<String>,
}

struct Signed {
    profile: &'static str,
    token: String,
    /// As a verifier had fetched it before the token was signed.
    set: String,
}

impl Callers {
    pub fn new(workload: Workload) -> Self {
        Self(Arc::new(FairMutex::new(State { signers: vec![workload], ..State::default() })))
    }

    /// A caller of the signer that is in service.
    pub fn one(&self) -> Workload {
        self.0.lock().signers[0].clone()
    }

    /// From now on, any refusal fails the test.
    pub fn start(&self, lab: &Lab, profiles: &[&'static str], ciphers: &[&'static str]) {
        let mut state = self.0.lock();
        (state.profiles, state.ciphers) = (profiles.to_vec(), ciphers.to_vec());
        state.await_keys(&state.signers[0]);
        let (shared, api) = (Arc::downgrade(&self.0), lab.cluster.api.clone());
        thread::spawn(move || run(&shared, &api));
    }

    /// Runs `revoke`, which revokes a profile's signing key. A signer drops that key as soon as it
    /// is asked to, and answers "try again" until the operator has made the standby active.
    pub fn during_revocation(&self, profile: &'static str, leaked: &str, revoke: impl FnOnce()) {
        let mut state = self.0.lock();
        state.revoked.insert(leaked.into());
        state.handing_over = Some(profile);
        drop(state);
        revoke();
        eventually!(kid(&self.one().sign(profile)) != leaked);
        self.0.lock().handing_over = None;
    }

    /// No request is made while the result lives.
    pub fn pause(&self) -> FairMutexGuard<'_, State> {
        self.0.lock()
    }

    /// Adds a signer, lets requests cross between the two, and takes the former out of service.
    pub fn switch_to(&self, signer: &Signer) {
        let former = self.one();
        self.0
            .lock()
            .signers
            .push(Workload { api: signer.api.with_token(&former.token), ..former });
        self.await_round();
        self.0.lock().signers.remove(0);
    }

    /// Waits until every key has been used, if the workloads have started.
    #[track_caller]
    pub fn await_round(&self) {
        let so_far = self.0.lock().rounds;
        eventually!({
            let state = self.0.lock();
            state.profiles.is_empty() || state.rounds > so_far
        });
        assert_eq!(self.0.lock().failures, [""; 0]);
    }

    /// Checks one token of each kid and one ciphertext of each version that was ever used, and
    /// returns how many of the two there are.
    #[track_caller]
    pub fn assert_all_still_hold(&self, team: &Space<'_>) -> [usize; 2] {
        self.await_round();
        let state = self.0.lock();
        let (app, mut for_pyjwt) = (&state.signers[0], Vec::new());
        for (kid, Signed { profile, token, set }) in &state.tokens {
            let (is_revoked, map) = (state.revoked.contains(kid), format!("{profile}-jwks"));
            let expected = if is_revoked { "Revoked" } else { "valid" };
            assert_eq!(app.verdict(profile, token), expected, "{profile} {kid}");
            if is_revoked {
                assert!(!team.kids(&map).contains(kid) && team.revoked(&map).contains(kid));
            } else if part(token, 0)["alg"] == "ES256" {
                let sets = [set.clone(), team.file(&map, "jwks.json")];
                for_pyjwt.extend(sets.map(|set| (set, token.clone())));
            }
        }
        assert_verified(team.lab, &for_pyjwt);
        for (ring, ciphertext) in state.ciphertexts.values() {
            decrypt(app, ring, ciphertext).unwrap();
        }
        [state.tokens.len(), state.ciphertexts.len()]
    }
}

impl State {
    /// Waits until a signer can use every key.
    pub fn await_keys(&self, app: &Workload) {
        for profile in &self.profiles {
            app.sign(profile);
        }
        for ring in &self.ciphers {
            app.post(&format!("keyobjects/{ring}/encrypt"), json!({"plaintext": ""}));
        }
    }

    fn sign_and_verify(&mut self, api: &Http, profile: &'static str) -> anyhow::Result<()> {
        for app in &self.signers {
            // A profile that has only secrets publishes no ConfigMap.
            let map =
                api.get(&format!("/api/v1/namespaces/team/configmaps/{profile}-jwks"))?.json();
            let set = text(&map["data"]["jwks.json"]);
            let route = |verb| format!("signingprofiles/{profile}/{verb}");
            let token =
                text(&post(app, &route("sign"), json!({"claims": {}, "ttl": "1h"}))?["token"]);
            let (kid, is_secret) = (kid(&token), part(&token, 0)["alg"] == "HS256");
            if self.revoked.contains(&kid) {
                continue;
            }
            ensure!(is_secret || kids(&set).contains(&kid), "{kid} signs before it is published");
            for verifier in &self.signers {
                let reply = post(verifier, &route("verify"), json!({"token": token}))?;
                ensure!(reply["valid"] == true, "a token of {kid} is rejected: {reply}");
            }
            self.tokens.entry(kid).or_insert(Signed { profile, token, set });
        }
        Ok(())
    }

    fn encrypt_and_decrypt(&mut self, ring: &'static str) -> anyhow::Result<()> {
        for app in &self.signers {
            let request = json!({"plaintext": base64url(ring)});
            let reply = post(app, &format!("keyobjects/{ring}/encrypt"), request)?;
            for other in &self.signers {
                decrypt(other, ring, &reply["ciphertext"])?;
            }
            let kept = (ring, reply["ciphertext"].clone());
            self.ciphertexts.entry(text(&reply["keyID"])).or_insert(kept);
        }
        Ok(())
    }
}

fn run(shared: &Weak<FairMutex<State>>, api: &Http) {
    while let Some(shared) = shared.upgrade() {
        let mut state = shared.lock();
        for profile in state.profiles.clone() {
            let failure = state.sign_and_verify(api, profile).err().filter(|error| {
                state.handing_over != Some(profile) || !error.to_string().contains("NoUsableKey")
            });
            state.failures.extend(failure.map(|error| format!("{profile}: {error:#}")));
        }
        for ring in state.ciphers.clone() {
            let failure = state.encrypt_and_decrypt(ring).err();
            state.failures.extend(failure.map(|error| format!("{ring}: {error:#}")));
        }
        state.rounds += 1;
        drop(state);
        pause(0.2);
    }
}

fn decrypt(app: &Workload, ring: &str, ciphertext: &Value) -> anyhow::Result<()> {
    let reply =
        post(app, &format!("keyobjects/{ring}/decrypt"), json!({"ciphertext": ciphertext}))?;
    ensure!(reply["plaintext"] == base64url(ring), "{reply}");
    Ok(())
}

/// One attempt, which must succeed.
fn post(app: &Workload, route: &str, body: Value) -> anyhow::Result<Value> {
    app.api.post(&format!("/v1/namespaces/team/{route}"), &body)?.ok()
}
