//! A workload that signs for the profile `api` without pause.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    time::Instant,
};

use super::*;
use crate::backends::assert_verified;

/// What a workload got while `meanwhile` ran.
pub struct Traffic {
    /// Each token, after the set that a verifier had fetched before it.
    pub signed: Vec<(String, String)>,
    pub refusals: Vec<Value>,
    /// In seconds, between two tokens.
    pub longest_gap: f64,
}

impl Traffic {
    pub fn during(team: &Space<'_>, workload: &Workload, meanwhile: impl FnOnce() + Send) -> Self {
        let (is_over, count) = (AtomicBool::new(false), AtomicUsize::new(0));
        let sign = || {
            let mut traffic = Self { signed: Vec::new(), refusals: Vec::new(), longest_gap: 0.0 };
            let mut last = Instant::now();
            while !is_over.load(Ordering::Relaxed) {
                let set = team.file("api-jwks", "jwks.json");
                let (status, reply) =
                    workload.try_post("signingprofiles/api/sign", json!({"claims": {}}));
                traffic.longest_gap = traffic.longest_gap.max(last.elapsed().as_secs_f64());
                if status == 200 {
                    traffic.signed.push((set, text(&reply["token"])));
                    last = Instant::now();
                    count.fetch_add(1, Ordering::Relaxed);
                } else {
                    traffic.refusals.push(reply);
                }
                pause(0.1);
            }
            traffic
        };
        // The next token may have been asked for already, so it takes two.
        let await_fresh_token = || {
            let so_far = count.load(Ordering::Relaxed);
            eventually!(count.load(Ordering::Relaxed) >= so_far + 2);
        };
        let between_tokens = || {
            await_fresh_token();
            meanwhile();
            await_fresh_token();
        };
        thread::scope(|scope| {
            let (signing, result) = (scope.spawn(sign), scope.spawn(between_tokens).join());
            pause(0.5);
            is_over.store(true, Ordering::Relaxed);
            result.unwrap();
            signing.join().unwrap()
        })
    }

    /// Has PyJWT check every token against the earlier set and the present one, and the signer
    /// check one of each key. Returns how many keys signed.
    pub fn assert_verifies(&self, team: &Space<'_>, workload: &Workload) -> usize {
        let last = team.file("api-jwks", "jwks.json");
        let now = self.signed.iter().map(|(_, token)| (last.clone(), token.clone()));
        assert_verified(team.lab, &now.chain(self.signed.clone()).collect::<Vec<_>>());
        let mut kids = BTreeSet::new();
        for (_, token) in self.signed.iter().filter(|(_, token)| kids.insert(kid(token))) {
            assert_eq!(workload.verdict("api", token), "valid");
        }
        kids.len()
    }
}
