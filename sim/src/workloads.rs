//! Programs that use the signers: they sign, verify, encrypt, decrypt and fetch key sets.

use std::sync::mpsc::{Receiver, Sender};

use axum::body::Body;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use http_body_util::BodyExt;
use serde_json::{Value, json};
use tower::ServiceExt;

use crate::{
    Sim,
    cluster::SIGNERS,
    faults::Fault,
    manifests::{DATA, TEAM},
    oracle::{Ciphertext, Token},
    process::Who,
    time::Millis,
};

pub(crate) const PLAINTEXT: &str = "c2VjcmV0";

/// A request to a signer. A number is a profile's.
#[derive(Clone)]
pub(crate) enum Question {
    Sign(usize),
    Set(usize),
    Verify(Token),
    Encrypt,
    Decrypt(Ciphertext),
}

pub(crate) struct Answer {
    pub signer: Who,
    pub asked_at: Millis,
    pub status: u16,
    pub body: Value,
}

pub(crate) struct Workloads {
    sender: Sender<(Question, Answer)>,
    answers: Receiver<(Question, Answer)>,
    bearer: String,
}

impl Workloads {
    pub(crate) fn new() -> Self {
        let (sender, answers) = std::sync::mpsc::channel();
        let parts = [json!({"alg": "ES256"}), json!({"aud": "keywright"}), json!("signature")];
        let token = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        Self { sender, answers, bearer: format!("Bearer {token}") }
    }
}

impl Sim {
    /// Has each signer sign for each profile, and do one other thing.
    pub(crate) fn use_signers(&mut self) {
        for signer in SIGNERS {
            (0..3).for_each(|profile| self.ask(signer, Question::Sign(profile)));
            let (profile, now) = (self.rng.usize(..3), self.now);
            self.oracle.tokens.retain(|token| token.expires_at > now);
            let other = match self.rng.u8(..8) {
                0 | 1 => Some(Question::Set(profile)),
                2 => Some(Question::Encrypt),
                3 => self.rng.choice(&self.oracle.ciphertexts).cloned().map(Question::Decrypt),
                4 | 5 => self.oracle.tokens.last().cloned().map(Question::Verify),
                _ => self.rng.choice(&self.oracle.tokens).cloned().map(Question::Verify),
            };
            other.into_iter().for_each(|question| self.ask(signer, question));
        }
    }

    pub(crate) fn ask(&self, signer: Who, question: Question) {
        let route = |profile: usize, verb| {
            let profile = &self.manifests.profiles[profile];
            format!("/v1/namespaces/{}/signingprofiles/{}/{verb}", profile.namespace, profile.name)
        };
        let name = self.manifests.rings[DATA].object_name();
        let data = |verb| format!("/v1/namespaces/{TEAM}/keyobjects/{name}/{verb}");
        let (path, body) = match &question {
            Question::Sign(profile) => (route(*profile, "sign"), json!({"claims": {"sub": "a"}})),
            Question::Verify(it) => (route(it.profile, "verify"), json!({"token": it.text})),
            Question::Encrypt => (data("encrypt"), json!({"plaintext": PLAINTEXT})),
            Question::Decrypt(it) => (data("decrypt"), json!({"ciphertext": it.text})),
            Question::Set(profile) => {
                let profile = &self.manifests.profiles[*profile];
                (format!("/{}/{}/jwks.json", profile.namespace, profile.name), Value::Null)
            }
        };
        let request = http::Request::builder()
            .method(if body.is_null() { "GET" } else { "POST" })
            .uri(path)
            .header("authorization", &self.workloads.bearer)
            .header("content-type", "application/json")
            .body(if body.is_null() { Body::empty() } else { body.to_string().into() });
        let (sender, asked_at) = (self.workloads.sender.clone(), self.now);
        let process = self.processes.get(&signer).filter(|_| !self.has(&Fault::Frozen(signer)));
        let Some(process) = process else { return };
        process.with_router(|router| async move {
            let (head, body) = router.oneshot(request.unwrap()).await.unwrap().into_parts();
            let body = serde_json::from_slice(&body.collect().await.unwrap().to_bytes()).unwrap();
            let status = head.status.as_u16();
            let _ = sender.send((question, Answer { signer, asked_at, status, body }));
        });
    }

    pub(crate) fn take_answers(&mut self) {
        while let Ok((question, answer)) = self.workloads.answers.try_recv() {
            self.check_answer(question, &answer);
        }
    }
}
